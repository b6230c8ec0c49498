"""Forces, large strain and shear waves. See docs/benchmarks.md.

All rows but `volume` need FEM_INVERSE_DATA.
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np
from common import HERE, first_release, main, measure, peak_memory, row

DATA = Path(os.environ.get("FEM_INVERSE_DATA", "."))
PEER = HERE / "peers" / "tissue.py"
WAVES = {  # frequencies, cells, lambda and start
    "antiplane": ((40, 60, 80), (33, 27), None, (1500, 500)),
    "plane": ((40, 60), (22, 18), 1e8, (1500, 500)),
    "brain": ((20,), (4, 10, 2), 1e9, (1000, 500)),
}
STRETCHES = {  # with the forces on the right and on top, and their noise
    20: (1.134799, 1.482286, 0.005),
    50: (3.774672, 4.080929, 0.02),
    80: (7.587875, 7.391247, 0.04),
}
START = {"c10": 1, "c01": 0.5, "c20": 0.5, "bulk": 5}
STRESS = 106.2629
CENTRE, RADIUS = np.array([0.034, 0.03, 0.032]), 0.012


def wave_tables(name):
    files = [f"waves/{name}_{f}.csv" for f in WAVES[name][0]]
    files = ["brain/scan2a.csv"] if name == "brain" else files
    return [np.loadtxt(DATA / file, delimiter=",", skiprows=1) for file in files]


def nodes(stretch):
    return np.loadtxt(DATA / f"biaxial/nodes_{stretch}.csv", delimiter=",", skiprows=1)[:, 1:5]


def steel_table():
    return np.loadtxt(DATA / "steel/20231116_displacements_raw.csv", delimiter=",", skiprows=1)


def second_run(fit):
    """With compiled forms, from the mesh and the arrays on."""
    fit()
    began = process_time()
    found = fit()
    return {"seconds": process_time() - began, "found": found}


def waves(name):
    import fem_inverse as fi

    frequencies, cells, lam, (storage, loss) = WAVES[name]
    dim, tables, brain = len(cells), wave_tables(name), name == "brain"
    corners = [end(tables[0][:, :dim], axis=0) for end in (np.min, np.max)]
    domain = fi.box(corners, cells, "hexahedron" if brain else "quadrilateral")
    law = {"plane": {"antiplane": "antiplane", "plane": "strain"}.get(name), "lam": lam}
    law |= {"density": 1000, "parameter_space": "constant" if brain else "field"}

    def fit():
        data = [fi.PointData(t[:, :dim], t[:, dim::2] + 1j * t[:, dim + 1 :: 2]) for t in tables]
        models = [
            fi.harmonic_elasticity(domain, frequency=f, displacements={"all": own}, **law)
            for f, own in zip(frequencies, data, strict=True)
        ]
        settings = {"transform": "log", "weight": 0 if brain else 1e-14, "tolerance": 1e-6}
        start = {"storage": storage, "loss": loss}
        return fi.identify(models, data, initial=start, **settings).objective

    return fit


def steel(_):
    import fem_inverse as fi

    domain, table = fi.read_mesh(DATA / "steel/bar.geo"), steel_table()
    law = {"unknowns": ["young", "poisson"], "parameter_space": "constant", "plane": "stress"}
    pulls = {"left": [-STRESS, 0], "right": [STRESS, 0]}

    def fit():
        model = fi.elasticity(domain, degree=2, tractions=pulls, floating=True, **law)
        data = fi.PointData(table[:, :2], table[:, 2:], rigid_motion=True)
        start = {"young": 1e5, "poisson": 0.2}
        result = fi.identify(model, data, initial=start, loss="huber", huber_width=1e-3)
        return result.parameter["young"]

    return fit


def hyperelastic(_, size=0.08):
    import fem_inverse as fi

    domain = fi.read_mesh(DATA / "biaxial/plate.geo", parameters={"size": float(size)})
    tables = {k: nodes(k) for k in STRETCHES}

    def fit():
        models, data = [], []
        for k, (right, top, noise) in STRETCHES.items():
            grips = {"left": [0, None], "bottom": [None, 0]}
            grips |= {"right": [k / 200, None], "top": [None, k / 100]}
            models.append(fi.hyperelasticity(domain, unknowns=[*START], displacements=grips))
            forces = [("right", "x", right), ("top", "y", top)]
            field = fi.PointData(tables[k][:, :2], tables[k][:, 2:], noise=1e-4)
            data.append([field, *(fi.Reaction(*force, noise=noise) for force in forces)])
        return fi.identify(models, data, initial=START, lower=0).parameter["c10"]

    return fit


def ours(name, *arguments):
    return second_run((waves if name in WAVES else globals()[name])(name, *arguments))


def compare(title, target, job, peer, python=sys.executable):
    own, other = measure(__file__, "ours", *job), measure(PEER, *peer, python=python)
    apart = abs(own["found"] / other["found"] - 1)
    times = f"{own['seconds']:.2f} s against {other['seconds']:.2f} s; they differ by {apart:.0e}"
    row(title, times, other["seconds"] / own["seconds"], at_least=target)


def by_hand():
    with TemporaryDirectory() as folder:
        first = first_release(folder)
        for name in *WAVES, "steel", "hyperelastic":
            compare(f"{name}, against its form by hand", 1, [name], ["by_hand", name], first)


def usual_practice():
    for size in 0.08, 0.03:
        for start, target in ("rest", 5), ("warm", None):
            title = f"Hyperelastic fit on cells of {size}, against SciPy with solves from {start}"
            compare(title, target, ["hyperelastic", size], ["usual", size, start])


def scan(folder):
    """A stiff ball in a shaken cube, on 16 cells a side, as a complex NIfTI file of 32^3 voxels."""
    import nibabel

    import fem_inverse as fi

    ball = f"((x - {CENTRE[0]})**2 + (y - {CENTRE[1]})**2 + (z - {CENTRE[2]})**2 < {RADIUS}**2)"
    shaken = {"bottom": [2e-5, 1e-5, 0], "left": [0, 1e-5, "2e-5 * z / 0.064"]}
    cube = fi.box([[0] * 3, [0.064] * 3], 16, "hexahedron")
    law = {"frequency": 50, "density": 1000, "lam": 2e9, "parameter_degree": 2}
    model = fi.harmonic_elasticity(cube, displacements=shaken, **law)
    voxels = 0.001 + 0.002 * np.indices((32, 32, 32)).reshape(3, -1).T
    truth = {"storage": f"2500 + 2500 * {ball}", "loss": f"250 + 250 * {ball}"}
    values = fi.simulate(model, truth, points=voxels, noise=3e-7).values.view(complex)
    affine = np.array([[2, 0, 0, 1], [0, 2, 0, 1], [0, 0, 2, 1], [0, 0, 0, 1.0]])
    image = nibabel.Nifti1Image((1e3 * values).reshape(32, 32, 32, 1, 3).astype("c8"), affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, Path(folder) / "waves.nii.gz")


VOLUME = """
model = { name = "harmonic-elasticity", frequency = 50, density = 1000 }
mesh = { cells = [10, 10, 10], cell = "hexahedron" }
boundary.all.displacement = "data"
data = { file = "waves.nii.gz", scale = 0.001, noise = 3e-7 }
parameter.transform = "log"
regularization.kind = "tv"
solver.tolerance = 1e-4
"""


def invert_scan(folder):
    import fem_inverse as fi

    (case := Path(folder) / "case.toml").write_text(VOLUME)
    fi.run(case, {"mesh.cells": [1, 1, 1], "solver.max_iterations": 1})  # compiles the forms
    began = perf_counter()
    result = fi.run(case)
    seconds, storage = perf_counter() - began, result.parameter["storage"]
    distance = np.linalg.norm(storage.function_space.tabulate_dof_coordinates() - CENTRE, axis=1)
    parts = distance < 0.6 * RADIUS, distance > RADIUS + 0.005
    assert result.converged
    medians = [np.median(storage.x.array[part]) for part in parts]
    return {"seconds": seconds, "medians": medians, "GiB": peak_memory() / 1024}


def volume():
    with TemporaryDirectory() as folder:
        measure(__file__, "scan", folder)
        run = measure(__file__, "invert_scan", folder)
    ball, around = run["medians"]
    found = f"{ball:.0f} Pa for 5000, in {around:.0f} for 2500, after {run['seconds']:.0f} s"
    row("Error of a ball in a 3D wave field", found, abs(ball / 5000 - 1), at_most=0.15)
    row("Its peak memory in GiB", "", run["GiB"], at_most=12)


if __name__ == "__main__":
    rows = {"by_hand": by_hand, "usual": usual_practice} if "FEM_INVERSE_DATA" in os.environ else {}
    main(rows | {"volume": volume}, globals())
