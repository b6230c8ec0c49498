"""Section 5 of Sproll and Schiela on motor units from surface EMG: the study of degree and mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from mpi4py import MPI

from fem_inverse import semg
from fem_inverse.parallel import global_max
from fem_inverse.reproduce.findings import (
    OTHER_COMPUTER,
    Comparison,
    Finding,
    Row,
    Skipped,
    StandIn,
    Tolerance,
)
from fem_inverse.semg.fibre import reference_fibre

SIZES = {"coarse": 0.002, "medium": 0.00118, "fine": 0.000855}  # under the electrodes
TIMES = (np.arange(200) + 0.5) * 1e-4

type Setting = tuple[int, str]
"""The degree, and the mesh."""


@dataclass(frozen=True)
class Run:
    """One row of Table 1, and what the paper leaves out of it. Errors are in mm."""

    cells: int
    steps: int
    fit: float
    responses: float
    points: float | None = None
    simulation: float | None = None
    step: float | None = None
    unknowns: int | None = None
    rms_error: float | None = None
    largest_error: float | None = None


PUBLISHED = {
    (2, "medium"): Run(82_581, 69, 299, 158.72, 88.7, 1.33, 4.47),
    (3, "medium"): Run(82_581, 35, 285, 1135.22, 84.1, 2.54, 8.85),
    (2, "fine"): Run(181_084, 40, 246, 557.04, 134, 1.81, 6.54),
    (3, "fine"): Run(181_084, 33, 249, 4664.88, 78.4, 2.69, 8.15),
}
_CONSTANTS = (
    "the paper gives no conductivities, skin coefficient, electrode size or spacing, bone "
    "position, action potential, conduction velocity, first guess or scale of the objective"
)
_MESH = "a cell size chosen for that count"


def findings(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Each table in turn. Collective."""
    runs, cells = _quick_study(comm) if quick else _study(comm)
    caption = f"The data are from P3 on {cells:,} tetrahedra, with 5 % noise."
    if not quick:
        caption += " That is the fine mesh, so the errors on it are optimistic."
    rows = [row for setting in runs | PUBLISHED for row in _rows(setting, runs.get(setting))]
    yield Comparison("study", "degree and mesh (Table 1)", rows, caption)
    if quick:
        yield Skipped("the paper's two meshes, and the trends between them")
    else:
        yield Comparison("trends", "what degree and mesh change", list(_trends(runs)), caption)


def _responses(comm: MPI.Intracomm, degree: int, size: float) -> semg.Responses:
    """Never from the store, since their time is a result, and by one solver, to compare times."""
    limb, grid = semg.Limb(bone_offset=-0.015), semg.Electrodes.grid()
    return semg.impulse_responses(
        limb, grid, degree=degree, size=size, solver="iterative", store=False, comm=comm
    )


def _data(responses: semg.Responses) -> semg.Signals:
    return responses.simulate(reference_fibre(), semg.Source(), TIMES, noise=0.05)


def _quick_study(comm: MPI.Intracomm) -> tuple[dict[Setting, Run], int]:
    """The runs, and the cells of the data's mesh."""
    truth = _responses(comm, 3, 0.0018)
    return {(2, "coarse"): _run(_responses(comm, 2, SIZES["coarse"]), _data(truth))}, truth.cells


def _study(comm: MPI.Intracomm) -> tuple[dict[Setting, Run], int]:
    """The best responses take minutes, so they make the data too."""
    truth = _responses(comm, 3, SIZES["fine"])
    signals = _data(truth)
    best = _run(truth, signals)
    del truth
    others = [(2, "coarse"), (2, "medium"), (3, "medium"), (2, "fine")]
    runs = {(p, mesh): _run(_responses(comm, p, SIZES[mesh]), signals) for p, mesh in others}
    return runs | {(3, "fine"): best}, best.cells


def _run(responses: semg.Responses, signals: semg.Signals) -> Run:
    comm = responses.comm
    unit = semg.locate(
        responses,
        signals,
        source=semg.Source(),
        initial=semg.Fibre.straight([0, 0, 0.027]),
        shape="curve",
        montage="monopolar",
        options={"hessian": "full"},
    )
    errors = 1e3 * unit.distances_from(reference_fibre()) if unit.converged else np.array(np.nan)
    return Run(
        cells=responses.cells,
        steps=unit.iterations,
        fit=global_max(comm, unit.timings["solve"]),
        responses=global_max(comm, responses.seconds),
        unknowns=responses.unknowns,
        rms_error=float(np.sqrt(np.mean(errors**2))),
        largest_error=float(errors.max()),
    )


def _rows(setting: Setting, run: Run | None) -> Iterator[Row]:
    """Only the tetrahedra can be compared."""
    name, paper = _name(setting), PUBLISHED.get(setting)
    label, cells = f"{name}: tetrahedra", paper.cells if paper else None
    if run is None:
        yield Row.not_run(label, cells)
    else:
        yield Row(label, cells, run.cells, Tolerance(0.1), _MESH, "the paper has no such mesh")
    for field, label, cause in (
        ("unknowns", "unknowns", "the paper does not count them"),
        ("responses", "mesh and responses [s]", OTHER_COMPUTER),
        ("steps", "Newton steps", _CONSTANTS),
        ("points", "mean quadrature points", _CONSTANTS),
        ("simulation", "one simulation [s]", OTHER_COMPUTER),
        ("step", "one Newton step [s]", OTHER_COMPUTER),
        ("fit", "fit [s]", OTHER_COMPUTER),
        ("rms_error", "RMS error [mm]", "the paper gives no error"),
        ("largest_error", "largest error [mm]", "the paper gives no error"),
    ):
        published, computed = (getattr(source, field, None) for source in (paper, run))
        if published is not None or computed is not None:
            yield StandIn(f"{name}: {label}", published, computed, excuse=cause)


def _trends(runs: Mapping[Setting, Run]) -> Iterator[Row]:
    """Ratios to P2 on the medium mesh, which depend less on constants and computer."""
    base = 2, "medium"
    for field, label, cause in (
        ("steps", "Newton steps", _CONSTANTS),
        ("responses", "time of the responses", "the solver differs, and meshing is included here"),
    ):
        value = attrgetter(field)
        for other in (setting for setting in PUBLISHED if setting != base):
            published, computed = (value(r[other]) / value(r[base]) for r in (PUBLISHED, runs))
            name = f"{label}: {_name(other)} over {_name(base)}"
            yield Row(name, published, computed, Tolerance(0.3), excuse=cause)


def _name(setting: Setting) -> str:
    return "P{}, {} mesh".format(*setting)
