"""Many loads against one, and the tank against its forward solve. See docs/benchmarks.md.

Each row runs alone too: python benchmarks/load_cases.py patterns or tank.
"""

import os
import runpy
import sys
from pathlib import Path
from time import process_time

from common import HERE, main, measure, row


def best(work, repeats=3):
    """The least CPU time, after a first run that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = process_time()
        work()
        times.append(process_time() - start)
    return min(times[1:])


def patterns_job(count, kind):
    """A log coefficient from independent fluxes through the boundary."""
    import numpy as np
    from dolfinx.fem import Constant, functionspace
    from ufl import SpatialCoordinate, atan2, cos, dot, ds, dx, exp, grad

    import fem_inverse as fi

    mesh = fi.box([[-1, -1], [1, 1]], 64).mesh
    (x, y), wave = SpatialCoordinate(mesh), Constant(mesh, (1.0, 0.0))

    def residual(u, m, v):
        return (
            exp(m) * dot(grad(u), grad(v)) * dx
            + (u - cos(wave[0] * atan2(y, x) + wave[1])) * v * ds
        )

    V, Q = (functionspace(mesh, ("P", degree)) for degree in (2, 1))
    waves = [(1 + k // 2, k % 2 * np.pi / 2) for k in range(int(count))]
    models = fi.Model(residual, state=V, parameter=Q).load_cases({wave: waves})
    random, truth = np.random.default_rng(0), "exp(-10*((x - 0.3)^2 + y^2))"
    points = random.uniform(-1, 1, ({"few": 32, "many": 1000}[kind], 2))
    data = [fi.simulate(m, truth, points=points, noise=1e-3, seed=k) for k, m in enumerate(models)]
    problem = fi.InverseProblem(models, data, weight=1e-6)
    return {
        "gradient": best(lambda: problem.at(problem.vector(random.random())).derivative),
        "inversion": best(lambda: fi.identify(models, data, initial=0, weight=1e-6)),
    }


def patterns():
    for kind, points in ("few", 32), ("many", 1000):
        one, all_ = (measure(__file__, "patterns_job", count, kind) for count in (1, 16))
        for work in one:
            name = f"16 loads against one, {points} points: {work}"
            row(name, f"{all_[work]:.3g} s, {one[work]:.3g} s", all_[work] / one[work], at_most=4)


def tank_job(folder, target):
    import numpy as np
    from scipy.io import loadmat

    import fem_inverse as fi
    from fem_inverse.pde.load_cases import LoadCases

    program, mesh = (
        runpy.run_path(str(HERE.parent / "problems" / "tank.py")),
        fi.read_mesh("tank.geo"),
    )
    reference, data = (loadmat(f"{folder}/{name}.mat") for name in ("ref", f"data{target}"))
    models = program["electrode_model"](mesh, reference["Injref"].T, program["smooth"])
    together, random = LoadCases(models), np.random.default_rng(0)
    return {
        "forward": best(
            lambda: together.split(together.at(models[0].vector(random.random())).state)
        ),
        "smooth": best(lambda: program["fit"](models, reference, data, initial=0, weight=3e-6)),
    }


def tank():
    folder = Path(os.environ.get("FEM_INVERSE_DATA", "")) / "tank"
    if not folder.is_dir():
        print("The tank needs its data in $FEM_INVERSE_DATA/tank.", file=sys.stderr)
        return
    for target in 1, 2:
        forward, smooth = measure(__file__, "tank_job", folder, target).values()
        name = f"The tank's target {target}, against a forward solve of all patterns"
        row(name, f"{smooth:.3g} s, {forward:.3g} s", smooth / forward, at_most=100)


if __name__ == "__main__":
    main({"patterns": patterns, "tank": tank}, {"patterns_job": patterns_job, "tank_job": tank_job})
