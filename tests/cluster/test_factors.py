import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.linalg import factors, solvers
from fem_inverse.linalg.block_cg import batch_width

from dolfinx import fem  # isort: skip

WORLD = MPI.COMM_WORLD
CUBE = [[0] * 3, [1] * 3]


def conductor(cells, corners=CUBE):
    return fi.diffusion(fi.box(corners, cells), source=1, values={"all": 0})


def plain(model, objective="ols", points=None, **options):
    data = fi.simulate(model, "1 + x", points=points)
    return fi.identify(model, data, initial=1.0, weight=1e-6, objective=objective, **options)


def named(solver):
    square = fi.box([[0, 0], [1, 1]], 8)
    V = fem.functionspace(square.mesh, ("P", 1))
    return fi.Model(
        lambda u, m, v: (m.a * dot(grad(u), grad(v)) - m.f * v) * dx,
        state=V,
        parameter={"a": V, "f": 1},
        bcs=[square.dirichlet("all", "x")],
        solver=solver,
    )


def squared(solver):
    (model := conductor(8, [[0, 0], [1, 1]])).configure(solver=solver)
    return model


RUNS = {
    "field": lambda s: plain(squared(s)),
    "few readings": lambda s: plain(squared(s), points=np.random.default_rng(0).random((9, 2))),
    "energy": lambda s: plain(squared(s), "mols"),
    "equation error": lambda s: plain(squared(s), "ee"),
    "total variation": lambda s: plain(squared(s), regularization="tv"),
    "named": lambda s: fi.identify(
        m := named(s),
        fi.simulate(m, {"a": "1 + x", "f": 2}),
        initial=1.0,
        weight={"a": 1e-6},
        regularization={"a": "l2"},
    ),
    "control": lambda s: fi.minimize(
        squared(s), lambda u, a: (100 * u + a**2) * dx, initial=1.0, lower=0.5
    ),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.long] * (k > 3)) for k, n in enumerate(RUNS)],
)
def test_the_iterative_solver_factorises_nothing_and_finds_the_same(name, monkeypatch):
    expected, kinds, set_up = RUNS[name]("direct"), set(), solvers.LinearSolver._factorize
    monkeypatch.setattr(
        solvers.LinearSolver, "_factorize", lambda s: (set_up(s), kinds.add(s.ksp.pc.getType()))
    )
    found = RUNS[name]("iterative")
    assert found.converged and found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert kinds and kinds <= {"gamg", "hypre", "jacobi"}


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
@pytest.mark.parallel([1, 2])
def test_flat_cells_get_hypre_unless_gamg_is_tuned():
    model = conductor(12, [[0] * 3, [1, 1, 0.05]])
    model.configure(solver="iterative")
    assert (solver := model.at(1.0).solver).ksp.pc.getType() == "hypre" and solver.iterations < 25
    for coefficient in 0.0, "1*(x > 0.5)", "x - 0.5":
        with pytest.raises(fi.SolveError, match="indefinite or singular"):
            model.at(coefficient)
    assert model.at(2.0).state.norm() > 0
    model.configure(solver="iterative", petsc_options={"pc_gamg_threshold": 0.01})
    assert model.at(1.0).solver.ksp.pc.getType() == "gamg"


@pytest.mark.parallel([1, 2])
def test_a_factor_that_cannot_fit_is_refused_and_the_ranks_count(monkeypatch):
    model = conductor(10)
    needed = factors.factor_bytes(model.state_space) / 2**30
    monkeypatch.setenv("FEM_INVERSE_MEMORY", str(0.9 * needed / WORLD.size))
    with pytest.raises(fi.InputError, match=rf"about {needed:.3g} GiB.*1,331 unknowns.*iterative"):
        model.configure(solver="direct")
    model.configure(petsc_options={"pc_type": "lu"})
    with pytest.raises(fi.InputError, match="would need"):
        model.solve(1.0)
    assert model.equation.solver.factorizations == 0
    monkeypatch.setenv("FEM_INVERSE_MEMORY", str(3 * needed))
    model.configure()
    assert model.iterative == (WORLD.size == 1)
    monkeypatch.setenv("FEM_INVERSE_MEMORY", "2G")
    with pytest.raises(fi.InputError, match="GiB of each rank"):
        model.configure()


@pytest.mark.parametrize("cells", [[16, 16, 16], [60, 60, 2], [400, 4, 4]])
def test_the_estimate_follows_the_shape_of_the_body(cells):
    model = conductor(cells)
    model.configure(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    actual = 8 * model.at(1.0).solver.ksp.pc.getFactorMatrix().getMumpsInfog(29)
    estimate = factors.factor_bytes(model.state_space) * factors.compactness(model.mesh)
    assert 0.4 < estimate / actual < 2


def test_a_batch_of_electrodes_fits_the_indices_of_a_vector():
    width = batch_width(256, most_rows=10**7 // 256, all_rows=10**7)
    assert 128 <= width <= np.iinfo(PETSc.IntType).max // 10**7
