import logging
import os
import subprocess
import sys

import numpy as np
import pytest
import ufl
from ufl import dot, grad

import fem_inverse as fi
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.transfer import values_at
from fem_inverse.identification.continuation import Continuation
from fem_inverse.identification.weight_path import tangent
from fem_inverse.multilevel.coarsening import coarsen
from fem_inverse.multilevel.prolongation import prolongation
from fem_inverse.optimize.krylov import RecyclingCG
from fem_inverse.petsc.algebra import dense, times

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


def test_quadrilaterals_are_coarsened_only_in_a_box():
    square = fi.box([[0, 0], [1, 1]], 32, "quadrilateral")
    square.mesh.geometry.x[:, 0] += 0.2 * square.mesh.geometry.x[:, 1]
    assert coarsen([fi.diffusion(square, source=1, values={"left": 0})]) is None


def sector(n, angle=4.0):
    """A part of the ring 1 < r < 2, with u = 0 inside and a flux of 1/2 outside: u = log r."""
    ring = fi.box([[1, 0], [2, angle]], [n, 5 * n])
    r, turn = ring.mesh.geometry.x[:, :2].T.copy()
    ring.mesh.geometry.x[:, :2] = np.c_[r * np.cos(turn), r * np.sin(turn)]
    V, Q = (fem.functionspace(ring.mesh, ("P", degree)) for degree in (2, 1))

    def residual(u, a, v):
        return a * dot(grad(u), grad(v)) * ring.dx() - v / 2 * ring.ds("right")

    return fi.Model(residual, state=V, parameter=Q, bcs=[ring.dirichlet("left", 0)])


@pytest.mark.parallel([1, 2])
def test_a_curved_body_keeps_its_shape_loads_and_conditions():
    fine = sector(16)
    coarse = coarsen([fine])[0]
    assert coarse.states.sizes[1] == 1347  # of 5313, on any ranks
    r, turn = np.random.default_rng(0).uniform([1.05, 0], [1.95, 4], (30, 2)).T
    found = values_at(coarse.solve(1), np.c_[r * np.cos(turn), r * np.sin(turn)], [0])
    assert found.ravel() == pytest.approx(np.log(r), abs=3e-3)


@pytest.mark.parallel([1, 2])
def test_a_slit_is_not_closed():
    assert coarsen([sector(12, angle=2 * np.pi)]) is None


@pytest.mark.parallel([1, 2])
def test_prolongation_keeps_linear_fields_and_numbers():
    def blocks(n):
        square = fi.box([[0, 0], [1, 1]], n).mesh
        spaces = {"a": fem.functionspace(square, ("P", 2, (2,))), "c": 2}
        return Blocks.of("parameter", spaces, square, "")

    coarse, fine, values = blocks(3), blocks(7), {"a": ["1 + x", "x - 2*y"], "c": [3, 4]}
    raised = times(prolongation(coarse, fine), coarse.vector(values, ""))
    assert (raised - fine.vector(values, "")).norm() < 1e-12


def heated(n, space=("P", 1)):
    square = fi.box([[0, 0], [1, 1]], n)
    V, Q = fem.functionspace(square.mesh, ("P", 2)), fem.functionspace(square.mesh, space)

    def residual(u, m, v):
        return m.a * dot(grad(u), grad(v)) * ufl.dx - v * ufl.dx - m.flux * v * square.ds("top")

    held = [square.dirichlet(["left", "bottom"], 0)]
    return fi.Model(residual, state=V, parameter={"a": Q, "flux": 1}, bcs=held)


TRUTH = {"a": "1 + exp(-20*((x - 0.6)^2 + (y - 0.5)^2))", "flux": 0.5}
START = {"initial": {"a": 1, "flux": 0.2}, "transform": {"a": "log"}}


def readings(model):
    points = np.random.default_rng(0).uniform(0.05, 0.95, (200, 2))
    return fi.simulate(model, TRUTH, points=points, noise=5e-4)


@pytest.mark.parallel([1, 2])
def test_the_whole_gauss_newton_matrix():
    problem = fi.InverseProblem(heated(9), readings(heated(5)))
    point = problem.at(problem.vector(TRUTH))
    expected = dense(point.terms[0].gauss_newton, point.m)
    assert point.terms[0].gauss_newton_matrix() == pytest.approx(expected, abs=1e-14)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("space", "kind"), [(("P", 1), "h1"), pytest.param(("P", 1), "tv", marks=pytest.mark.long)]
)
def test_the_coarse_hessian_saves_most_of_cg(space, kind):
    settings = {"transform": START["transform"], "regularization": kind, "weight": 1e-7}
    problem = fi.InverseProblem(heated(64, space), readings(heated(17)), **settings)
    m, counts, steps = problem.vector(TRUTH | {"flux": 0.4}), [], []
    for _ in "without", "with":
        point, cg = problem.at(m), RecyclingCG(memory=0)
        free = np.ones(m.local_size, dtype=bool)
        steps.append(cg.solve(point.gauss_newton, point.derivative, point.precondition, free, 1e-5))
        counts.append(cg.iterations)
        Continuation(problem, m)
    assert steps[1].dot(point.derivative) == pytest.approx(steps[0].dot(point.derivative), rel=1e-5)
    assert counts[1] < 0.5 * counts[0]


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("space", [("DG", 0), ("P", 2)])
def test_other_elements_find_the_same_minimum(space):
    data = readings(heated(17))
    plain, helped = (
        fi.identify(heated(32, space), data, **START, weight=1e-5, continuation=c)
        for c in (False, True)
    )
    assert helped.objective == pytest.approx(plain.objective, rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_the_tangent_predicts_the_residual_of_another_weight():
    model, data = heated(12), readings(heated(17))
    here, there = (fi.identify(model, data, **START, weight=w) for w in (1e-6, 1.02e-6))
    problem = fi.InverseProblem(model, data, transform=START["transform"], weight=1e-6)
    slope = tangent(problem.at(problem.vector(here.parameter))).slope
    assert slope == pytest.approx(np.log(there.misfit / here.misfit) / 2 / np.log(1.02), rel=0.2)


@pytest.mark.parallel([1, 2])
def test_waves_that_a_coarse_mesh_cannot_carry_take_nothing_from_it():
    square = fi.box([[0, 0], [1, 1]], 64)
    V = fem.functionspace(square.mesh, ("P", 1))

    def helmholtz(u, a, v):
        return (dot(grad(u), grad(v)) - 23.5**2 * a * u * v) * ufl.dx

    model = fi.Model(helmholtz, state=V, parameter=V, bcs=[square.dirichlet("left", 1)])
    truth, points = (
        "1 + exp(-40*((x - 0.6)^2 + (y - 0.4)^2))/50",
        np.random.default_rng(0).random((900, 2)),
    )
    data = fi.simulate(model, truth, points=points, noise=0.02)
    plain, helped = (
        fi.identify(
            model, data, initial=1, lower=0.5, weight=0.1, max_iterations=20, continuation=c
        )
        for c in (False, True)
    )
    assert helped.converged
    assert helped.history.objective[0] == pytest.approx(plain.history.objective[0])
    assert helped.objective == pytest.approx(plain.objective, rel=1e-8)
    assert helped.details["inner_iterations"] < 1.2 * plain.details["inner_iterations"]


def test_a_callback_ends_the_search_for_the_weight():
    rows = []
    result = fi.identify(
        heated(6),
        readings(heated(17)),
        **START,
        callback=lambda row: rows.append(row) or len(rows) == 6,
    )
    assert len(rows) == 6
    assert "callback" in result.reason


@pytest.mark.parallel([1, 2])
def test_coarse_meshes_leave_few_trials_of_the_weight():
    points = np.random.default_rng(0).uniform(-2, 2, (3000, 2))
    r, turn = np.hypot(*points.T), np.arctan2(*points.T[::-1]) % (2 * np.pi)
    points = points[(abs(r - 1.5) < 0.48) & (turn < 4)]
    data = fi.simulate(sector(23), "1.5 + sin(2*x)*y/4", points=points, noise=1e-3)
    plain, helped = (
        fi.identify(sector(16), data, initial=1, lower=0.1, continuation=c) for c in (False, True)
    )
    for result in plain, helped:
        assert result.converged
        assert result.rms_residual == pytest.approx(1e-3, rel=1e-3)
    assert helped.regularization_weight == pytest.approx(plain.regularization_weight, rel=0.1)
    assert len(helped.weight_search) <= 4 < len(plain.weight_search)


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
