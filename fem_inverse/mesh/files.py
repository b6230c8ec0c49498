"""Domains from gmsh's files: .geo scripts and .msh meshes."""

import codecs
import json
import math
import re
import subprocess
import sys
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import cell_perm_array, ufl_mesh
from mpi4py import MPI

from fem_inverse.arrays import Array, Indices
from fem_inverse.doubts import doubt
from fem_inverse.environment import child_environment, shipped
from fem_inverse.errors import InputError, SetupError, unknown
from fem_inverse.mesh.domain import MAX_CELLS, Domain
from fem_inverse.mesh.partition import partitioner
from fem_inverse.parallel import global_any, on_root, shared_comm

type Arrays = dict[str, Array]

_HERE = Path(__file__).resolve().parent
_HEADER = re.compile(rb"\s*(?:\$Comments.*?\$EndComments\s*)?\$MeshFormat\s+(\S+)\s+([01])\s", re.S)
_INCLUDE = re.compile(rb'\b((?:Include|Merge|ShapeFromFile)[\s(\[]*")(?!/)')
_SYSTEM_LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"


def find_mesh(path: str | Path) -> Path:
    """The file at `path`, or else the shipped mesh of that name. Does not communicate."""
    file = Path(path)
    folder = shipped("meshes")
    names = sorted(source.name for source in folder.glob("*.geo"))
    try:
        file = file.expanduser()
        if file.is_file():
            return file
    except (OSError, RuntimeError) as error:
        raise _refusal(file, f"{error}. Check the path and its permissions.") from None
    if str(path) in names:
        return folder / path
    if file.exists():
        raise _refusal(file, "it is not a file. Name a .msh or .geo file.")
    hint = f", or use a shipped mesh: {', '.join(names)}" if str(path) == file.name else ""
    raise InputError(f"The mesh file '{path}' does not exist. Check the path{hint}.")


def read_mesh(
    path: str | Path,
    *,
    parameters: Mapping[str, float] | None = None,
    refine: int = 0,
    straight: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Domain:
    """Read a gmsh mesh, or mesh a gmsh script. Collective; only rank 0 opens the file.

    Physical groups name the boundaries and regions. If there is none on facets, the sides of
    the bounding box are named as in `box`.

    Parameters
    ----------
    path : str or Path
        A .msh file (format 2.2 or 4.1, text or binary), a .geo file, or the name of a shipped
        mesh such as "phantom.geo". A .geo file is a program: read only those that you trust.
    parameters : mapping, optional
        Values for the ``DefineConstant`` variables of a .geo file.
    refine : int
        How often to halve every edge. Groups and the order of the cells' geometry are kept.
    straight : bool
        Make curved cells straight, after `refine`. Adaptive refinement needs straight cells.
    """
    arrays = on_root(comm, lambda: _load(find_mesh(path), parameters or {}, refine, straight)) or {}
    header = json.loads(comm.bcast(str(arrays.pop("header", ""))))
    nothing = comm.bcast({key: array[:0] for key, array in arrays.items()})
    arrays = arrays or nothing

    geometry = ufl_mesh(header["kind"], arrays["x"].shape[1], np.float64)
    cell_type = dolfinx.mesh.CellType[geometry.ufl_cell().cellname]
    cells = arrays["cell_nodes"]
    cells = np.ascontiguousarray(cells[:, cell_perm_array(cell_type, cells.shape[1])])
    deal = partitioner(shared_comm(comm), comm.bcast(len(cells)))
    mesh = dolfinx.mesh.create_mesh(comm, cells, geometry, arrays["x"], deal)

    dim = mesh.topology.dim
    regions = _groups(mesh, dim, cells, arrays["cell_part"], header["cell"])
    boundaries = _groups(
        mesh, dim - 1, arrays["facet_nodes"], arrays["facet_part"], header["facet"]
    )
    return Domain.from_mesh(mesh, boundaries=boundaries, regions=regions)


def _groups(
    mesh: dolfinx.mesh.Mesh,
    dim: int,
    nodes: Indices,
    part: Indices,
    groups: list[tuple[int, str, list[int]]],
) -> dict[str, Indices]:
    """The local entities of each group (tag, name, parts), from rank 0's elements and parts."""
    if not groups:
        return {}
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    vertices, values = distribute_entity_data(mesh, dim, nodes, part.astype(np.int32))
    tags = dolfinx.mesh.meshtags_from_entities(mesh, dim, adjacencylist(vertices), values)
    found: dict[str, Indices] = {}
    for tag, label, parts in groups:
        name, entities = label or str(tag), tags.indices[np.isin(tags.values, parts)]
        if name == "all" and dim < mesh.topology.dim:
            name = str(tag)
            doubt(mesh.comm, "'all' is the whole exterior; the file's 'all' is named '%s'.", name)
        if global_any(shared_comm(mesh.comm), len(entities)):
            found[name] = np.union1d(found.get(name, entities), entities)
        else:
            doubt(mesh.comm, "The group '%s' is left out: it lies on no cell's side.", name)
    return found


def _refusal(file: Path, reason: str) -> InputError:
    return InputError(f"Cannot use the mesh file '{file}': {reason}")


def _load(file: Path, parameters: Mapping[str, float], refine: int, straight: bool) -> Arrays:
    """The arrays that `gmsh_worker` makes of the file, checked."""
    if isinstance(refine, bool) or not isinstance(refine, Integral) or refine < 0:
        raise InputError(f"refine must be a whole number, 0 or more, not {refine!r}.")
    for name, value in parameters.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"The mesh parameter '{name}' must be a finite number, not {value!r}.")

    with TemporaryDirectory(prefix="fem-inverse-") as scratch:
        staged, version = _stage(file, Path(scratch))
        if parameters and version:
            raise _refusal(file, "only a .geo file has parameters. Remove them, or use its source.")
        request = {
            "file": str(staged),
            "version": version,
            "parameters": {name: float(value) for name, value in parameters.items()},
            "refine": int(refine),
            "straight": bool(straight),
            "limit": MAX_CELLS,
        }
        arrays = _run_worker(file, Path(scratch), request)

    if "known_parameters" in arrays:
        known = arrays["known_parameters"].tolist()
        name = next(name for name in parameters if name not in known)
        raise _refusal(file, str(unknown("parameter", name, known)))
    _require_manifold(file, arrays)
    return arrays


def _stage(file: Path, scratch: Path) -> tuple[Path, str | None]:
    """The file as gmsh can safely read it, and its format version, which is None for a script."""
    try:
        content = raw = file.read_bytes()
    except OSError as error:
        raise _refusal(file, f"{error.strerror}. Check its permissions.") from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = raw.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    header = _HEADER.match(content)
    if header is None or header[2] == b"0":
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    if header is None and file.suffix.lower() == ".geo":
        if not content.endswith(b"\n"):  # gmsh would silently drop the last statement
            content += b"\n"
        if content == raw:
            return file.absolute(), None
        folder = bytes(file.absolute().parent) + b"/"  # the copy must still find its neighbours
        (scratch / file.name).write_bytes(_INCLUDE.sub(lambda m: m[1] + folder, content))
        return scratch / file.name, None

    if header is None:  # gmsh would run it as a script
        raise _refusal(
            file,
            "it is neither a gmsh mesh, which begins with $MeshFormat, nor a script named *.geo. "
            "Save it from gmsh in format 4.1 or 2.2.",
        )
    version = header[1].decode(errors="replace")
    if not re.fullmatch(r"2(\.[0-2])?|4(\.[01])?", version):
        raise _refusal(file, f"its format is {version}. Save it from gmsh in format 4.1 or 2.2.")
    if b"$EndElements" not in content:
        raise _refusal(file, "it is truncated, or was saved before meshing. Export it again.")
    # Alone in its folder, because gmsh also runs the script FILE.opt if there is one.
    (scratch / "mesh.msh").write_bytes(content[content.index(b"$MeshFormat") :])
    return scratch / "mesh.msh", version


def _run_worker(file: Path, scratch: Path, request: dict[str, Any]) -> Arrays:
    """Run gmsh in another process, where it can neither crash nor disturb the caller's."""
    (scratch / "request.json").write_text(json.dumps(request))
    process = subprocess.run(
        [sys.executable, "-P", _HERE / "gmsh_worker.py", scratch],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        env=child_environment(),
    )
    if (scratch / "refusal.txt").exists():
        reason = (scratch / "refusal.txt").read_text(encoding="utf-8")
        raise _refusal(file, reason.replace(request["file"], str(file)))
    if process.returncode == 0 and (scratch / "mesh.npz").exists():
        with np.load(scratch / "mesh.npz", allow_pickle=False) as archive:
            return dict(archive)

    last_words = process.stderr.strip().rpartition("\n")[2]
    if "No module named" in last_words:
        raise SetupError(f"Reading '{file}' needs gmsh ({last_words}). Run: pip install gmsh")
    if "cannot open shared object" in last_words:
        raise SetupError(
            f"gmsh lacks a system library ({last_words}). On Debian or Ubuntu, run: "
            f"sudo apt-get install {_SYSTEM_LIBRARIES}"
        )
    raise _refusal(
        file,
        f"gmsh stopped without a mesh ({last_words or f'exit status {process.returncode}'}). "
        "Export a damaged mesh again; remove any Exit command from a script.",
    )


def _require_manifold(file: Path, arrays: Arrays) -> None:
    """Refuse a facet of three cells or more, on which DOLFINx would fail on some ranks only."""
    cells, x = arrays["cell_nodes"], arrays["x"]
    kind = json.loads(str(arrays["header"]))["kind"]
    name = ufl_mesh(kind, x.shape[1], np.float64).ufl_cell().cellname
    order = np.asarray(cell_perm_array(dolfinx.mesh.CellType[name], cells.shape[1]))
    sides = order[basix.topology(basix.CellType[name])[-2]]
    facets = np.sort(cells[:, sides].reshape(-1, sides.shape[1]), axis=1)
    facets = facets[np.lexsort(facets.T)]
    crowded = facets[2:][(facets[2:] == facets[:-2]).all(axis=1)]
    if len(crowded):
        where = ", ".join(f"{c:g}" for c in x[crowded[0]].mean(axis=0))
        raise _refusal(
            file,
            f"its cells overlap near ({where}). Cut each inclusion out of the body around it, "
            "for example with BooleanFragments.",
        )
