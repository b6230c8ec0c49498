"""Turn a gmsh file into plain arrays. `gmsh_files` runs this script in a process of its own.

The one argument is a folder that holds ``request.json``. The answer is ``mesh.npz`` there, or
the cause and the cure in ``refusal.txt``. Nothing here imports MPI or the rest of the package.
"""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

QUADRILATERAL_8, QUADRILATERAL_9 = 16, 10  # gmsh's element types
LINEAR = {"line": 1, "triangle": 2, "quadrilateral": 3, "tetrahedron": 4, "hexahedron": 5}
SUPPORTED = {2, 3, 4, 5} | {9, 10, 11, 12, QUADRILATERAL_8} | {21, 36, 29, 92}  # by order


class Refusal(Exception):
    """The file cannot be used. The message gives the cause and the cure."""


@dataclass(frozen=True)
class Elements:
    """The distinct elements of one dimension, split into parts by their combination of groups."""

    kind: int  # gmsh's element type
    nodes: Array  # (elements, nodes of each): rows of the coordinates, vertices first
    part: Array  # (elements,)
    groups: dict[int, list[int]]  # the parts of each physical tag


def describe(kind: int) -> tuple[str, int, int, int]:
    """Shape, dimension, order and number of vertices of an element type."""
    name, dim, order, _, _, vertices = gmsh.model.mesh.getElementProperties(kind)
    return name.split()[0].lower(), dim, order, vertices


def linear(kind: int) -> int:
    """The first-order element type of the same shape."""
    return LINEAR[describe(kind)[0]]


@contextmanager
def session() -> Iterator[None]:
    """A fresh gmsh, whose first error becomes a refusal."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        yield
    except UnicodeDecodeError:
        raise Refusal("it has a name that is not UTF-8. Save the file as UTF-8.") from None
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises nothing more specific
            raise
        logged = [line for line in gmsh.logger.get() if line.startswith("Error")]
        cause = logged[0].removeprefix("Error: ") if logged else str(error)
        cause = cause.strip(". ")
        raise Refusal(f"gmsh reports: {cause}. Correct the file, or export it again.") from None
    gmsh.logger.stop()
    gmsh.parser.clear()
    gmsh.onelab.clear()
    gmsh.finalize()


def run_script(file: str, parameters: dict[str, float]) -> None:
    """Build the geometry of a .geo file."""
    for name, value in parameters.items():
        gmsh.parser.setNumber(name, [value])
    gmsh.parser.parse(file)  # unlike `open` and `merge`, this does not run FILE.opt as well
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()
    for name, value in parameters.items():
        if list(gmsh.parser.getNumber(name)) != [value]:
            raise Refusal(
                f"it assigns '{name}' itself, so that parameter has no effect. Declare it as "
                f"DefineConstant[{name} = ...];"
            )


def generate(refine: int, limit: int) -> None:
    """Mesh the geometry, unless the script did. New nodes are placed on the true boundary."""
    mesh, dim = gmsh.model.mesh, gmsh.model.getDimension()
    if dim < 2:
        raise Refusal("it defines no surface or volume. Add a Plane Surface or a Volume.")
    if not len(mesh.getElementTypes(dim)):
        mesh.generate(dim)
    if gmsh.model.getPhysicalGroups(dim):  # as in the file that gmsh would save
        for entity in gmsh.model.getEntities(dim):
            if not len(gmsh.model.getPhysicalGroupsForEntity(*entity)):
                mesh.removeElements(*entity)
    kinds, tags, _ = mesh.getElements(dim)
    if refine and len(kinds):
        cells, order = sum(map(len, tags)), describe(kinds[0])[2]
        if cells * 2 ** (dim * min(refine, 64)) > limit:
            raise Refusal(
                f"{refine} refinements of {cells} cells exceed {limit:,} cells. Use fewer, or save "
                "the mesh as .msh or XDMF, which all ranks refine together."
            )
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        for _ in range(refine):
            mesh.refine()
        mesh.setOrder(order)


def cell_kind() -> int:
    """The one element type of the cells."""
    dim = max((d for d in (2, 3) if len(gmsh.model.mesh.getElementTypes(d))), default=0)
    if dim < max(2, gmsh.model.getDimension()):
        raise Refusal(
            "it has no cells, only boundary elements at most. Mesh the whole domain and put it in "
            "a Physical Surface (2D) or Physical Volume (3D): gmsh saves only physical groups."
        )
    kind, *others = kinds = gmsh.model.mesh.getElementTypes(dim)
    names = " and ".join(gmsh.model.mesh.getElementProperties(k)[0].lower() for k in kinds)
    if others:
        raise Refusal(
            f"it has mixed cell types ({names}). Mesh with one type: remove Recombine, or set "
            "Mesh.SubdivisionAlgorithm to 1 (all quadrilaterals) or 2 (all hexahedra)."
        )
    if kind not in SUPPORTED:
        raise Refusal(
            f"its cells ({names}) are not supported. Use triangles, quadrilaterals, tetrahedra or "
            "hexahedra of order 1 to 3, with Mesh.SecondOrderIncomplete = 0."
        )
    return int(kind)


def collect(kind: int, kinds: list[int], width: int, tags: Array, switched: bool) -> Elements:
    """The model's elements of the types `kinds`, each once, with their first `width` nodes."""
    _, dim, _, vertices = describe(kind)
    blocks, memberships = [np.empty((0, width), dtype=np.int64)], [set[int]()]
    for _, entity in gmsh.model.getEntities(dim):
        physical = [entity] if switched else gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        for found, ids, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            if found in kinds and len(ids):
                blocks.append(np.searchsorted(tags, nodes).reshape(len(ids), -1)[:, :width])
                memberships.append({abs(int(tag)) for tag in physical} - {0})
    rows = np.concatenate(blocks)
    block = np.repeat(np.arange(len(blocks)), [len(b) for b in blocks])
    keys = np.sort(rows[:, :vertices], axis=1)
    _, first, copy_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)

    # Format 2.2 repeats an element for each of its groups. Split the parts by one group at a time.
    part, members = np.zeros(len(first), dtype=np.int64), {}
    for tag in sorted(set[int]().union(*memberships)):
        inside = np.zeros(len(first), dtype=bool)
        inside[copy_of.ravel()[np.array([tag in m for m in memberships])[block]]] = True
        part, members[tag] = np.unique(2 * part + inside, return_inverse=True)[1], inside
    groups = {tag: np.unique(part[inside]).tolist() for tag, inside in members.items()}
    in_file_order = np.argsort(first)
    return Elements(kind, rows[first[in_file_order]], part[in_file_order], groups)


def extract(switched: bool = False) -> tuple[Array, Elements, Elements]:
    """Coordinates without orphans, the cells, and the vertices of the facets that were saved."""
    kind = cell_kind()
    shape, dim, _, _ = describe(kind)
    tags, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    x = x.reshape(-1, 3)[first]
    cells = collect(kind, [kind], gmsh.model.mesh.getElementProperties(kind)[3], tags, switched)
    side = LINEAR[{"tetrahedron": "triangle", "hexahedron": "quadrilateral"}.get(shape, "line")]
    kinds = [k for k in gmsh.model.mesh.getElementTypes(dim - 1) if linear(k) == side]
    facets = collect(side, kinds, describe(side)[3], tags, switched)

    used = np.unique(cells.nodes)
    attached = np.isin(facets.nodes, used).all(axis=1)
    facet_nodes = np.searchsorted(used, facets.nodes[attached])
    facets = replace(facets, nodes=facet_nodes, part=facets.part[attached])
    x, nodes = x[used], np.searchsorted(used, cells.nodes)
    if kind == QUADRILATERAL_8:  # this centre node leaves the geometry as it is
        centres = x[nodes[:, 4:]].sum(axis=1) / 2 - x[nodes[:, :4]].sum(axis=1) / 4
        kind, nodes = QUADRILATERAL_9, np.c_[nodes, len(x) + np.arange(len(nodes))]
        x = np.concatenate([x, centres])
    return x, replace(cells, kind=kind, nodes=nodes), facets


def check_nodes(x: Array, dim: int) -> None:
    if not np.isfinite(x).all():
        raise Refusal("a node has a coordinate that is not a finite number. Export it again.")
    if dim == 2 and np.ptp(x[:, 2]) > 1e-9 * np.ptp(x, axis=0).max() + 1e-14 * abs(x[0, 2]):
        raise Refusal(
            "it is a surface in 3D. For a solid, mesh the volume and put it in a Physical Volume; "
            "for a plane problem, rotate the mesh into the x-y plane."
        )


def middles(edges: Array) -> Array:
    """Of the edges whose ends lie on one curved entity, on that. Curves go before surfaces."""
    dim = edges.shape[2]
    ends, found = np.pad(edges, ((0, 0), (0, 0), (0, 3 - dim))), np.full((len(edges), 3), np.nan)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    for entity in sorted(own for own in gmsh.model.getEntities() if 0 < own[0] < dim):
        if re.match("Line|Plane|Discrete", gmsh.model.getType(*entity)):
            continue
        low, high = np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3))
        reach = 0.1 * np.linalg.norm(high - low)
        near = ((low - reach <= ends) & (ends <= high + reach)).all(axis=(1, 2))
        if len(own := np.flatnonzero(near & np.isnan(found[:, 0]))):
            points = np.concatenate([ends[own], ends[own].mean(axis=1, keepdims=True)], axis=1)
            there = np.reshape(gmsh.model.getClosestPoint(*entity, points.ravel())[0], points.shape)
            on = np.linalg.norm(there - points, axis=2) <= np.outer(lengths[own], [1e-3, 1e-3, 0.3])
            found[own[on.all(axis=1)]] = there[on.all(axis=1), 2]
    return found[:, :dim]


def convert(
    file: str,
    version: str | None,
    parameters: dict[str, float],
    refine: int,
    limit: int,
    edges: list[Any] | None = None,
) -> dict[str, Any]:
    """The arrays of a mesh in format `version`, or of a script if that is None.

    With `edges`, their `middles` on the script's geometry.
    """
    if edges is not None:
        with session():
            run_script(file, parameters)
            return {"middles": middles(np.array(edges))}
    if parameters:
        with session():
            run_script(file, {})
            known = gmsh.parser.getNames()
        if not set(parameters) <= set(known):
            return {"known_parameters": np.array(known, dtype=str)}

    with session():
        # In format 2 the groups belong to elements, and gmsh would merge those of one entity.
        switched = version is not None and version.startswith("2")
        if version is None:
            run_script(file, parameters)
            generate(refine, limit)
        else:
            gmsh.option.setNumber("Mesh.SwitchElementTags", switched)
            gmsh.merge(file)
        x, cells, facets = extract(switched)
        check_nodes(x, dim := describe(cells.kind)[1])
        regions, boundaries = (
            [(tag, gmsh.model.getPhysicalName(d, tag), own) for tag, own in elements.groups.items()]
            for d, elements in [(dim, cells), (dim - 1, facets)]
        )
        header = {"kind": cells.kind, "cell": regions, "facet": boundaries}
        return {
            "header": json.dumps({**header, "refined": version is None}),
            "x": x[:, :dim],
            "cell_nodes": cells.nodes,
            "cell_part": cells.part,
            "facet_nodes": facets.nodes,
            "facet_part": facets.part,
        }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    try:
        np.savez(
            folder / "mesh.npz", **convert(**json.loads((folder / "request.json").read_text()))
        )
    except Refusal as refusal:
        (folder / "refusal.txt").write_text(str(refusal), encoding="utf-8")
