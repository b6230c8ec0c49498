import logging
import os
import subprocess
import sys

import numpy as np
import pytest
import ufl
from ufl import dot, grad

import fem_inverse as fi
from fem_inverse.fem.transfer import values_at
from fem_inverse.multilevel.coarsening import coarsen

from dolfinx import fem, mesh  # isort: skip


def own_model(n):
    """Tags, a function, a constant, coordinates and a native condition, all on one mesh."""
    square = fi.box([[0, 0], [2, 1]], [2 * n, n]).mesh
    half = mesh.locate_entities(square, 2, lambda x: x[0] < 1.001)
    domain = fi.Domain.from_mesh(square, regions={"half": half})
    V = fem.functionspace(square, ("P", 2))
    f, g, c = fem.Function(V), fem.Function(V), fem.Constant(square, 3.0)
    f.interpolate(lambda x: 1 + x[1])
    g.interpolate(lambda x: x[1] ** 2)
    x = ufl.SpatialCoordinate(square)

    def residual(u, a, v):
        loads = f * v * domain.dx("half") + c * x[1] * v * domain.ds("right")
        return a * dot(grad(u), grad(v)) * domain.dx() - loads

    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, domain.facets("left")))
    return fi.Model(residual, state=V, parameter=fem.functionspace(square, ("P", 1)), bcs=[bc])


@pytest.mark.parallel([1, 2])
def test_a_coarsened_model_is_the_model_on_the_coarse_mesh():
    points = np.random.default_rng(0).random((20, 2)) * [2, 1]
    derived, direct = coarsen([own_model(16)])[0], own_model(8)
    assert values_at(derived.solve("1 + x"), points, [0]) == pytest.approx(
        values_at(direct.solve("1 + x"), points, [0]), rel=1e-10
    )


def test_only_boxes_are_coarsened(examples):
    model = examples.membrane(32)
    model.mesh.geometry.x[:, 0] += 0.2 * model.mesh.geometry.x[:, 1]
    assert coarsen([model]) is None


@pytest.mark.parallel([1, 2])
def test_continuation_saves_fine_steps_and_changes_nothing_else(examples, caplog):
    data = examples.measure(examples.tissue)
    with caplog.at_level(logging.INFO, "fem_inverse"):
        plain, continued = (
            fi.identify(
                examples.tissue(21), data, initial=1, upper="3 + x", weight=1e-6, continuation=flag
            )
            for flag in (False, True)
        )
    assert continued.objective == pytest.approx(plain.objective, rel=1e-8)
    assert continued.iterations < plain.iterations
    assert "No start" not in caplog.text


@pytest.mark.long
def test_a_second_run_compiles_nothing_even_with_other_constants_and_more_levels(tmp_path):
    program = """
import sys, fem_inverse as fi
n, c = int(sys.argv[1]), float(sys.argv[2])
model = fi.elasticity(fi.box([[0, 0], [c, 1]], n), lam=1e4 * c, body_force=[f"{c}*x^2 - 1", c - 1],
                      displacements={"top": [c, 0]}, tractions={"left": [f"sin({c}*y)", c - 1]})
data = fi.simulate(model, f"1 + {c}*x")
assert fi.identify(model, data, initial=c, weight=c * 1e-4, hessian="full").converged
"""
    compiled = []
    for arguments in (["4", "1"], ["36", "1.5"]):
        cache = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        subprocess.run(
            [sys.executable, "-c", program, *arguments], env=cache, check=True, timeout=200
        )
        compiled.append(sorted(tmp_path.rglob("*.so")))
    assert compiled[0]
    assert compiled[1] == compiled[0]
