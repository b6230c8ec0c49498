"""Domains from mesh files."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array, Indices, describe_box
from fem_inverse.doubts import doubt
from fem_inverse.environment import shipped
from fem_inverse.errors import InputError, require_count, require_number, unknown
from fem_inverse.io import vtk, xdmf
from fem_inverse.io.accounts import Account, listed, tell
from fem_inverse.io.images import masks
from fem_inverse.io.text import file_and_part, require_file, suffix_of
from fem_inverse.mesh.abaqus import read_abaqus
from fem_inverse.mesh.domain import MAX_CELLS, Domain, Name
from fem_inverse.mesh.gmsh_files import read_gmsh
from fem_inverse.mesh.halving import halved
from fem_inverse.mesh.listing import Group, members
from fem_inverse.mesh.parts import Parts, listing_of
from fem_inverse.mesh.true_shapes import SCRIPTED, scripted
from fem_inverse.mesh.voxels import mesh_mask
from fem_inverse.mesh.vtk_files import read_vtk
from fem_inverse.mesh.xdmf import read_xdmf
from fem_inverse.parallel import from_root, global_box, global_sum, shared_comm

type Names = Mapping[str, Name | Sequence[Name]]

_OF_PARTS = ".inp", *vtk.SUFFIXES, *masks.SUFFIXES


def find_mesh(path: str | Path) -> Path:
    """The file at `path`, or else the shipped mesh of that name. Does not communicate."""
    file = Path(path)
    folder = shipped("meshes")
    names = sorted(source.name for source in folder.glob("*.geo"))
    with _refusing(file):
        try:
            file = file.expanduser()
            if file.is_file():
                return file
        except (OSError, RuntimeError) as error:
            raise InputError(f"{error}. Check the path and its permissions.") from None
        if str(path) in names:
            return folder / path
        if file.exists():
            raise InputError("it is not a file. Name the mesh's own file.")
    hint = f", or use a shipped mesh: {', '.join(names)}" if str(path) == file.name else ""
    raise InputError(f"The mesh file '{path}' does not exist. Check the path{hint}.")


def read_mesh(
    path: str | Path,
    *,
    parameters: Mapping[str, float] | None = None,
    refine: int = 0,
    straight: bool = False,
    tags: str | Path | Sequence[str | Path] = (),
    boundaries: Names | None = None,
    regions: Names | None = None,
    scale: float = 1.0,
    voxels: int | Sequence[int] | None = None,
    simplices: bool = False,
    axes: str | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh, or mesh a gmsh script or a segmented image. Collective.

    Each rank reads its own part of an XDMF file, while rank 0 alone opens any other. Tags, sets
    and physical groups become boundaries and regions. If there is none on facets, the sides of the
    bounding box are named as in `box`.

    Parameters
    ----------
    path : str or Path
        A mesh as .xdmf, .msh, Abaqus .inp, .vtu or Exodus; a mask as NIfTI, MetaImage, .npz, .mat
        or a picture; a .geo file; or the name of a shipped mesh such as "phantom.geo". A .geo file
        is a program: read only those you trust.
    parameters : mapping, optional
        Values for the ``DefineConstant`` variables of a .geo file.
    refine : int
        How often to halve every edge. Groups and the order of the cells' geometry are kept.
    straight : bool
        Make curved cells straight, after `refine`. Adaptive refinement needs straight cells.
    tags : path or sequence of paths
        Further XDMF files with tags on the same nodes, such as one of the facets.
    boundaries, regions : mapping, optional
        Names in place of the file's tags, such as ``{"inlet": 1, "wall": [2, 3]}``.
    scale : float
        Multiplies the coordinates, as 0.001 does from millimetres to metres.
    voxels, simplices, axes
        For a mask: how many voxels a cell spans along each axis, by default 1; whether to cut the
        cells into triangles or tetrahedra; and how an array runs, such as "zyx".
    """
    refine = require_count("refine", refine)
    comm, given = shared_comm(comm), [tags] if isinstance(tags, str | Path) else tags
    whole, part = from_root(comm, lambda: file_and_part(path))
    file, *others = from_root(comm, lambda: [*map(find_mesh, [whole if part else path, *given])])
    account, scale = (
        Account(f"{file}#{part}" if part else str(file)),
        require_number("scale", scale),
    )
    with _refusing(file):
        of_mask = {"voxels": voxels, "simplices": simplices, "axes": axes}
        _require_own_options(file, others, parameters, of_mask | {"a name after #": part})
        if suffix_of(file) in xdmf.SUFFIXES:
            account.facts["format"] = "XDMF"
            mesh, cells, facets = read_xdmf(file, others, comm)
        elif suffix_of(file) in _OF_PARTS:
            mesh, cells, facets = listing_of(lambda: _parts(file, account, of_mask), account, comm)
        else:
            account.facts["format"] = "gmsh"
            mesh, cells, facets, refine = read_gmsh(file, parameters or {}, refine, comm)
        if scale != 1:
            mesh, account.facts["scaled"] = replace(mesh, x=scale * mesh.x), f"by {scale:g}"
        names = (
            _names("region", cells.groups, regions or {}),
            _names("boundary", facets.groups, boundaries or {}),
        )
        count, limit = int(global_sum(comm, len(mesh.cells))), MAX_CELLS * comm.size
        if count * 2 ** (mesh.dim * min(refine, 64)) > limit:
            raise InputError(
                f"{refine} refinements of {count} cells exceed {limit:,} cells, which is "
                f"{MAX_CELLS:,} for each rank. Use fewer, or more ranks."
            )
        mesh = mesh.spread()
        mesh.require_sound_cells()
        mesh, in_cells = mesh.with_regions(cells)
        mesh, in_facets = mesh.with_boundaries(facets)
        for _ in range(refine):
            mesh = halved(mesh)
        if straight and mesh.degree > 1:
            (mesh := mesh.straight()).require_sound_cells()
        if not refine:  # halving numbers the nodes anew
            mesh.require_conforming()
    _doubt_strays(comm, cells.groups, in_cells, "cell")
    _doubt_strays(comm, facets.groups, in_facets, "cell's side")
    if "all" in names[1]:
        number = str(facets.groups[names[1]["all"][0]].tag)
        names[1].setdefault(number, []).extend(names[1].pop("all"))
        doubt(comm, "'all' is the whole exterior; the file's 'all' is named '%s'.", number)
    del cells, facets
    built, of_cells, of_facets = mesh.build()
    del mesh
    domain = Domain.from_mesh(
        built,
        boundaries=_entities(names[1], of_facets, in_facets),
        regions=_entities(names[0], of_cells, in_cells),
    )
    if suffix_of(file) == ".geo":
        SCRIPTED[built] = scripted(file, parameters or {}, scale)
    if file.parent != shipped("meshes"):
        account.facts |= {
            "cells": f"{count:,} of the type {built.topology.cell_name()}",
            "bounding box": describe_box(
                global_box(comm, built.geometry.x[:, : built.geometry.dim])
            ),
            "regions": listed(domain.regions, 40) or "none",
            "boundaries": listed(domain.boundaries, 40),
        }
        tell(comm, account)
    return domain


def _require_own_options(
    file: Path, others: Sequence[Path], parameters: object, of_mask: Mapping[str, object]
) -> None:
    suffix = suffix_of(file)
    if others and suffix not in xdmf.SUFFIXES:
        raise InputError("only an XDMF mesh takes further files of tags. Remove them.")
    if parameters and suffix in (*xdmf.SUFFIXES, *_OF_PARTS):
        raise InputError("only a .geo file has parameters. Remove them, or use its source.")
    for name, value in of_mask.items():
        if value not in (None, False) and suffix not in masks.SUFFIXES:
            raise InputError(f"only a mask takes {name}. Remove it.")


def _parts(file: Path, account: Account, of_mask: dict[str, Any]) -> Parts:
    try:
        require_file(file)
        if suffix_of(file) in masks.SUFFIXES:
            voxels = 1 if of_mask["voxels"] is None else of_mask["voxels"]
            options: dict[str, Any] = of_mask | {"voxels": voxels}
            return mesh_mask(account.path, account, **options)
        return (read_abaqus if suffix_of(file) == ".inp" else read_vtk)(file, account)
    except MemoryError:
        raise InputError("there is not enough memory to read it. Use a coarser mesh.") from None


@contextmanager
def _refusing(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        reason = re.sub(rf"^{re.escape(str(file))}\S*: ", "", str(error))
        raise InputError(f"Cannot use the mesh file '{file}': {reason}") from None


def _names(kind: str, groups: Sequence[Group], given: Names) -> dict[str, list[int]]:
    """For each name, the places of its groups."""
    own: dict[str, list[int]] = {}
    for place, group in enumerate(groups):
        own.setdefault(group.name or str(group.tag), []).append(place)

    def places(tag: Name) -> list[int]:
        found = own.get(str(tag)) or [
            k for k, each in enumerate(groups) if str(each.tag) == str(tag)
        ]
        if not found:
            raise unknown(f"tag of a {kind}", tag, own)
        if len(meant := {groups[k].name for k in found}) > 1:
            raise InputError(
                f"the tag {tag} is in several sets. Write one of: {', '.join(sorted(meant))}."
            )
        return found

    if not isinstance(given, Mapping):
        raise InputError(f"give each {kind} its tags in a mapping, as in {{'inlet': 1}}.")
    if kind == "boundary" and "all" in given:
        raise InputError("give each boundary a name other than 'all', as in {'inlet': 1}.")
    named = {
        str(name): [k for tag in np.ravel(np.array(tags, dtype=object)) for k in places(tag)]
        for name, tags in given.items()
    }
    taken = {k for chosen in named.values() for k in chosen}
    return named | {n: ks for n, ks in own.items() if n not in named and taken.isdisjoint(ks)}


def _doubt_strays(comm: MPI.Intracomm, groups: Sequence[Group], counts: Array, what: str) -> None:
    for (tag, name, _), (lost, found) in zip(groups, counts, strict=True):
        if not found:
            doubt(comm, "The group '%s' is left out: it lies on no %s.", name or tag, what)
        elif lost:
            share = f"{lost} of {lost + found}"
            doubt(comm, "Of the group '%s', %s elements lie on no %s.", name or tag, share, what)


def _entities(names: Mapping[str, list[int]], bits: Array, counts: Array) -> dict[str, Indices]:
    return {
        name: np.concatenate([members(bits, k) for k in places])
        for name, places in names.items()
        if counts[places, 1].any()
    }
