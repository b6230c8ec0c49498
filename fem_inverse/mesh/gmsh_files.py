"""Meshes from gmsh's files, which rank 0 reads: .geo scripts and .msh meshes."""

import codecs
import json
import math
import re
import subprocess
import sys
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
from dolfinx.io.gmsh import cell_perm_array, ufl_mesh
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.environment import child_environment
from fem_inverse.errors import InputError, SetupError, unknown
from fem_inverse.mesh.domain import MAX_CELLS
from fem_inverse.mesh.listing import Group, Listing, Tagged
from fem_inverse.parallel import on_root

type Arrays = dict[str, Array]

_HERE = Path(__file__).resolve().parent
_HEADER = re.compile(rb"\s*(?:\$Comments.*?\$EndComments\s*)?\$MeshFormat\s+(\S+)\s+([01])\s", re.S)
_INCLUDE = re.compile(rb'\b((?:Include|Merge|ShapeFromFile)[\s(\[]*")(?!/)')
_SYSTEM_LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"


def read_gmsh(
    file: Path, parameters: Mapping[str, float], refine: int, comm: MPI.Intracomm
) -> tuple[Listing, Tagged, Tagged, int]:
    """The mesh, its tagged cells and facets, and how many refinements are left to do. Collective.

    Only a script is refined here, since its new nodes belong on the true geometry.
    """
    arrays = on_root(comm, lambda: _load(file, parameters, refine)) or {}
    header = json.loads(comm.bcast(str(arrays.pop("header", ""))))
    nothing = comm.bcast({key: array[:0] for key, array in arrays.items()})
    arrays = arrays or nothing

    geometry = ufl_mesh(header["kind"], arrays["x"].shape[1], np.float64)
    shape, degree = geometry.ufl_cell().cellname, geometry.ufl_coordinate_element().degree
    cells = arrays["cell_nodes"]
    cells = cells[:, cell_perm_array(dolfinx.mesh.CellType[shape], cells.shape[1])]
    mesh = Listing.of(comm, basix.CellType[shape], degree, arrays["x"], cells)

    def groups(kind: str) -> list[Group]:
        part = arrays[f"{kind}_part"]
        return [
            Group(tag, name, np.flatnonzero(np.isin(part, own))) for tag, name, own in header[kind]
        ]

    tagged = Tagged(mesh.vertices, groups("cell")), Tagged(arrays["facet_nodes"], groups("facet"))
    return mesh, *tagged, 0 if header["refined"] else refine


def middles_on_script(file: Path, parameters: Mapping[str, float], edges: Array) -> Array:
    """The middle of each edge on a script's curved geometry, or NaN. Does not communicate."""
    try:
        return _load(file, parameters, 0, edges)["middles"]
    except InputError as error:
        raise InputError(
            f"The mesh's script '{file}' cannot be read for its true shape: {error} To keep the "
            "mesh's straight edges, give geometry=[]."
        ) from None


def _load(
    file: Path, parameters: Mapping[str, float], refine: int, edges: Array | None = None
) -> Arrays:
    """The arrays that `gmsh_worker` makes of the file."""
    for name, value in parameters.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"the mesh parameter '{name}' must be a finite number, not {value!r}.")

    with TemporaryDirectory(prefix="fem-inverse-") as scratch:
        staged, version = _stage(file, Path(scratch))
        if parameters and version:
            raise InputError("only a .geo file has parameters. Remove them, or use its source.")
        request = {
            "file": str(staged),
            "version": version,
            "parameters": {name: float(value) for name, value in parameters.items()},
            "refine": int(refine),
            "limit": MAX_CELLS,
            "edges": None if edges is None else edges.tolist(),
        }
        arrays = _run_worker(file, Path(scratch), request)

    if "known_parameters" in arrays:
        known = arrays["known_parameters"].tolist()
        name = next(name for name in parameters if name not in known)
        raise InputError(str(unknown("parameter", name, known)))
    return arrays


def _stage(file: Path, scratch: Path) -> tuple[Path, str | None]:
    """The file as gmsh can safely read it, and its format version, which is None for a script."""
    try:
        content = raw = file.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check its permissions.") from None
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
        raise InputError(
            "it is neither a gmsh mesh, which begins with $MeshFormat, nor a script named *.geo. "
            "Save it as .xdmf, .vtu, Abaqus .inp or Exodus .e, or in gmsh's format 4.1 or 2.2. "
            "For a .msh file, meshio needs --output-format gmsh22."
        )
    version = header[1].decode(errors="replace")
    if not re.fullmatch(r"2(\.[0-2])?|4(\.[01])?", version):
        raise InputError(f"its format is {version}. Save it from gmsh in format 4.1 or 2.2.")
    if b"$EndElements" not in content:
        raise InputError("it is truncated, or was saved before meshing. Export it again.")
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
        raise InputError(reason.replace(request["file"], str(file)))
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
    raise InputError(
        f"gmsh stopped without a mesh ({last_words or f'exit status {process.returncode}'}). "
        "Export a damaged mesh again; remove any Exit command from a script.",
    )
