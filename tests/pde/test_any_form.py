"""Weak forms drawn at random mean what they mean in DOLFINx, and have exact derivatives."""

import os

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from ufl import avg, conditional, dot, exp, grad, inner, jump, sin, sqrt

import fem_inverse as fi
from fem_inverse.parallel import concatenate, global_max

WORLD = MPI.COMM_WORLD
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
MANY = int(os.environ.get("FEM_INVERSE_FORMS", 40))

# Of a state w, its test function v, a parameter a and the setting s, all without units.
VOLUME = {
    "source": lambda w, v, a, s: -3 * s.load(v),
    "wave": lambda w, v, a, s: -sin(3 * s.x[0]) * exp(s.x[-1]) * s.load(v),
    "known field": lambda w, v, a, s: -s.known * s.load(v),
    "control": lambda w, v, a, s: -a * s.load(v),
    "reaction": lambda w, v, a, s: a * inner(w, v),
    "cubic": lambda w, v, a, s: a * inner(w, w) * inner(w, v),
    "saturating": lambda w, v, a, s: a**2 * inner(w, v) / (1 + inner(w, w)),
    "exponential": lambda w, v, a, s: exp(-a) * exp(0.2 * s.load(w)) * s.load(v),
    "convection": lambda w, v, a, s: a * inner(w.dx(0) * s.L, v),
    "zones": lambda w, v, a, s: conditional(s.x[0] < 0.437, a, 2 * a**2) * inner(w, v),
    "stiffening": lambda w, v, a, s: sqrt(1 + inner(w, w)) * inner(s.grad(w), s.grad(v)),
}
BOUNDARY = {
    "flux": lambda w, v, a, s: -s.load(v),
    "known flux": lambda w, v, a, s: -a * s.known * s.load(v),
    "robin": lambda w, v, a, s: a * inner(w, v),
    "radiation": lambda w, v, a, s: a * inner(w, w) * inner(w, v),
    "normal": lambda w, v, a, s: 0.02 * a * inner(dot(s.grad(w), s.n), v),
}
INTERIOR = {
    "gradient jump": lambda w, v, a, s: 0.01 * avg(a) * inner(jump(s.grad(w)), jump(s.grad(v))),
    "line load": lambda w, v, a, s: -0.1 * avg(a) * avg(s.load(v)),
    "membrane": lambda w, v, a, s: avg(a * s.known) * inner(avg(w), avg(v)),
}


class Setting:
    """A mesh, elements, units and terms, from a seed."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)

        def pick(*choices):
            return choices[random.integers(len(choices))]

        self.cell, self.shape = pick(*CELLS), pick("uniform", "distorted", "graded")
        self.length, self.size = pick(1.0, 1e-4, 1e3), pick(1.0, 1e-7, 1e6)
        dim = CELLS[self.cell]
        self.domain = fi.box([[0] * dim, [1] * dim], [7, 3, 2][dim - 1], self.cell)
        self.mesh = grid = self.domain.mesh
        self.left, self.right = self.domain.facets("left"), self.domain.ds("right")
        x = grid.geometry.x[:, :dim]
        if self.shape == "distorted":
            x += 0.06 * np.sin(x @ random.uniform(20, 90, (dim, dim))) * (x[:, :1] > 1e-9)
        x[:] = self.length * x ** (2.5 if self.shape == "graded" else 1)

        degree, self.broken = pick(1, 1, 2) if dim < 3 else 1, pick(False, False, True)
        vector = pick(None, None, (dim,)) if dim == 2 else None
        self.state = basix.ufl.element(
            "DG" if self.broken else "P", self.cell, degree, shape=vector
        )
        self.parameter = pick(("P", 1), ("P", 1), ("DG", 0), ("DG", 1), ("P", 2), 2)
        self.L, self.U = (fem.Constant(grid, value) for value in (self.length, self.size))
        self.x, self.n = [c / self.L for c in ufl.SpatialCoordinate(grid)], ufl.FacetNormal(grid)
        self.known = fem.Function(fem.functionspace(grid, pick(("P", 1), ("DG", 0), ("P", 2))))
        self.known.interpolate(lambda x: 1.5 + np.cos(5 * x[0] / self.length))

        self.apart = pick(True, True, False)
        self.volume = ["source", *random.choice(list(VOLUME)[1:], pick(1, 2), replace=False)]
        self.boundary = list(random.choice(list(BOUNDARY), pick(0, 1, 2), replace=False))
        self.interior = list(random.choice(list(INTERIOR), pick(0, 0, 1, 2), replace=False))
        self.tagged = pick(False, True)

    def grad(self, w):
        return self.L * grad(w)

    def load(self, v):
        return sum((i + 1) * v[i] for i in range(len(v))) / 2 if v.ufl_shape else v

    def residual(self, u, m, v):
        w, a = u / self.U, m[0] + m[1] * self.x[0] if m.ufl_shape else m
        volume = [a * inner(self.grad(w), self.grad(v))]
        volume += [VOLUME[name](w, v, a, self) for name in self.volume]
        boundary = [self.L * BOUNDARY[name](w, v, a, self) for name in self.boundary]
        interior = [self.L * INTERIOR[name](w, v, a, self) for name in self.interior]
        if self.broken:
            interior.append(30 * self.L * inner(jump(w), jump(v)))
            volume.append(inner(w, v))
        ds = self.right if self.tagged else ufl.ds
        parts = [
            (t, d)
            for ts, d in [(volume, ufl.dx), (boundary, ds), (interior, ufl.dS)]
            for t in self._joined(ts)
        ]
        return sum(term * measure for term, measure in parts)

    def _joined(self, terms):
        return terms if self.apart or not terms else [sum(terms)]


def by_dolfinx(setting, V, parameter, bcs):
    u = fem.Function(V)
    options = {"snes_rtol": 0, "snes_atol": 1e-300, "snes_stol": 1e-11, "snes_max_it": 100}
    options |= {"snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    form = setting.residual(u, parameter, ufl.TestFunction(V))
    NonlinearProblem(form, u, bcs=bcs, petsc_options_prefix="plain_", petsc_options=options).solve()
    return u


def values_by_dolfinx(function, random):
    """Some points well inside cells, and the function there."""
    grid = function.function_space.mesh
    cells = np.arange(grid.topology.index_map(grid.topology.dim).size_local, dtype=np.int32)
    corners = grid.geometry.x[grid.geometry.dofmaps[0][cells]]
    weights = random.dirichlet(np.full(corners.shape[1], 9), len(cells))
    points = np.einsum("ck,ckd->cd", weights, corners)
    near = geometry.compute_collisions_points(geometry.bb_tree(grid, grid.topology.dim), points)
    assert all(cell in near.links(cell) for cell in cells)
    values = function.eval(points, cells).reshape(len(cells), -1)
    return concatenate(WORLD, points[:, : grid.geometry.dim]), concatenate(WORLD, values)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "seed",
    [pytest.param(n, marks=[pytest.mark.long] * (n not in (0, 1, 3, 4))) for n in range(MANY)],
)
def test_a_drawn_form(seed):
    setting = Setting(seed)
    V, Q = fem.functionspace(setting.mesh, setting.state), setting.parameter
    bcs = []
    if not setting.broken:
        dofs = fem.locate_dofs_topological(V, setting.mesh.topology.dim - 1, setting.left)
        bcs = [fem.dirichletbc(np.full(V.value_shape, 0.3 * setting.size), dofs, V)]
    space = Q if Q == 2 else fem.functionspace(setting.mesh, Q)
    model = fi.Model(setting.residual, state=V, parameter=space, bcs=bcs)
    if Q == 2:
        given, parameter = [1.5, 0.7], fem.Constant(setting.mesh, [1.5, 0.7])
    else:  # from another space object, with jumps if the element has them
        given = parameter = fem.Function(fem.functionspace(setting.mesh, Q))
        given.interpolate(lambda x: 2 + np.sin(9 * x.sum(axis=0) / setting.length))
        if Q[0] == "DG":
            given.x.array[:] += np.random.default_rng(seed).random(len(given.x.array))
            given.x.scatter_forward()

    expected = by_dolfinx(setting, V, parameter, bcs)
    peak = global_max(WORLD, abs(expected.x.array))
    assert global_max(WORLD, abs(model.solve(given).x.array - expected.x.array)) < 1e-9 * peak

    points, values = values_by_dolfinx(expected, np.random.default_rng(seed))
    data = fi.simulate(model, given, points=points)
    np.testing.assert_allclose(data.values, values, atol=1e-9 * peak, rtol=0)

    problem = fi.InverseProblem(model, fi.PointData(points, 0.5 * values), regularization="l2")
    rates = fi.taylor_test(problem, problem.vector(given), step=0.004)
    assert rates.gradient > 1.9 and rates.hessian > 2.8 and rates.asymmetry < 1e-7
