"""Images, 3D and reports, beside the first release. See docs/benchmarks.md."""

import os
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from common import first_release, main, measure, row

DISCS = "1 + 1.5*((x-0.65)^2 + (y-0.66)^2 < 0.12^2) - 0.6*((x-0.3)^2 + (y-0.35)^2 < 0.13^2)"
BALL = "1 + 2*exp(-((x - 0.5)**2 + (y - 0.5)**2 + (z - 0.55)**2) / 0.2**2)"
PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.7, 0.25, 0, 0.1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("top") = Curve In BoundingBox{-1, 0.99, -1, 2, 2, 1};
Physical Curve("bottom") = Curve In BoundingBox{-1, -1, -1, 2, 0.01, 1};
Physical Curve("left") = Curve In BoundingBox{-1, -1, -1, 0.01, 2, 1};
Physical Curve("right") = Curve In BoundingBox{0.99, -1, -1, 2, 2, 1};
"""
SETTINGS = {"given": {"weight": 1e-7}, "tv": {"regularization": "tv", "weight": 1e-6}, "rule": {}}


def tissue(shape, n, folder):
    import fem_inverse as fi

    if shape == "cube":
        loads = {"displacements": {"bottom": [0, 0, 0]}, "tractions": {"top": [0.01, 0, -0.05]}}
        return fi.elasticity(fi.box([[0, 0, 0], [1, 1, 1]], n), poisson=0.4999, **loads)
    file = Path(folder) / "plate.geo"
    file.write_text(PLATE + f"Mesh.MeshSizeMax = {1 / n};\n")
    return fi.elasticity(
        fi.read_mesh(file) if shape == "hole" else fi.box([[0, 0], [1, 1]], n, "quadrilateral"),
        lam=1e6,
        body_force=["1 + 0.1*x**2", "0.1*y"],
        displacements={"top": 0},
        tractions=dict.fromkeys(("left", "right", "bottom"), ("0.5 + x**2", 0)),
    )


def make_data(folder, shape):
    """A noisy image, from a mesh that no inversion here uses."""
    import fem_inverse as fi

    dim, pixels, n, noise = (3, 24, 13, 2e-4) if shape == "cube" else (2, 64, 150, 0.005)
    points = (np.indices((pixels,) * dim).reshape(dim, -1).T + 0.5) / pixels
    if shape == "hole":
        points = points[np.hypot(*(points - [0.7, 0.25]).T) > 0.102]
    truth = BALL if shape == "cube" else DISCS
    data = fi.simulate(tissue(shape, n, folder), truth, points=points, noise=noise)
    np.savez(Path(folder) / shape, points=data.points, values=data.values, noise=noise)


def invert(folder, shape, n, kind):
    import fem_inverse as fi

    saved = np.load(Path(folder) / f"{shape}.npz")
    data = fi.PointData(saved["points"], saved["values"], noise=float(saved["noise"]))
    settings = {"initial": 1.0, "lower": 0.05, **SETTINGS.get(kind, {"weight": 1e-8})}
    few = fi.PointData(data.points[:50], data.values[:50], noise=float(saved["noise"]))
    fi.identify(tissue(shape, 4, folder), few, **settings | {"weight": 1e-3})  # compiles the forms
    model = tissue(shape, int(n), folder)
    began = process_time()
    result = fi.identify(model, data, **settings)
    seconds = process_time() - began
    assert result.converged
    return {"seconds": seconds, "J": result.objective, "weight": result.regularization_weight}


def report(folder, case):
    """The first figures of a process, as the command makes them."""
    import fem_inverse as fi

    result = fi.run(case)
    began = process_time(), children()
    result.save(Path(folder) / case, force=True)
    return {"seconds": process_time() - began[0] + children() - began[1]}


def children():
    return sum(os.times()[2:4])


def compare(rows):
    with TemporaryDirectory() as folder:
        first = first_release(folder)
        for name, target, job, subject, *arguments in rows:
            if job == "invert" and not (Path(folder) / f"{subject}.npz").exists():
                measure(__file__, "make_data", folder, subject)
            command = __file__, job, folder, subject, *arguments
            ours, other = measure(*command), measure(*command, python=first)
            times = f"{ours['seconds']:.2f} s against {other['seconds']:.2f} s"
            if job == "invert":
                apart = {key: abs(ours[key] / other[key] - 1) for key in ("J", "weight")}
                times += "; J differs by {J:.0e} and the weight by {weight:.0e}".format(**apart)
            row(name, times, other["seconds"] / ours["seconds"], at_least=target)


ROWS = {
    "images": [
        ("Pixel image, given weight", 1.7, "invert", "square", 64, "given"),
        ("Pixel image, total variation", 2, "invert", "square", 64, "tv"),
        ("Pixel image, default rule", 3, "invert", "square", 64, "rule"),
        ("Plate with a hole, default rule", 3, "invert", "hole", 64, "rule"),
    ],
    "solids": [(f"Cube of {n} cells a side", 2, "invert", "cube", n, "") for n in (10, 18)],
    "reports": [(f"Report of `{case}`", 3, "report", case) for case in ("elastography", "sensors")],
}

if __name__ == "__main__":
    main({name: partial(compare, rows) for name, rows in ROWS.items()}, globals())
