"""The fits of ../tissue.py: with forms by hand in the first release, and by SciPy and DOLFINx."""

import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import NonlinearProblem
from ufl import as_vector, div, dot, grad, inner, sym

import fem_inverse as fi

sys.path[0] = str(Path(__file__).parents[1])
import tissue  # noqa: E402
from common import main  # noqa: E402


def space(mesh, degree, *sizes):
    """Lagrange elements of some sizes, of which each further one has a lower degree."""
    cell = mesh.basix_cell()
    parts = [basix.ufl.element("P", cell, degree - k, shape=(n,)) for k, n in enumerate(sizes)]
    return fem.functionspace(mesh, basix.ufl.mixed_element(parts) if sizes[1:] else parts[0])


def waves(name):
    frequencies, cells, lam, start = tissue.WAVES[name]
    dim, tables, brain = len(cells), tissue.wave_tables(name), name == "brain"
    corners = [end(tables[0][:, :dim], axis=0) for end in (np.min, np.max)]
    domain = fi.box(corners, cells, "hexahedron" if brain else "quadrilateral")
    dx, k = domain.dx(degree=5), dim if lam else 1

    def model(frequency, data):
        inertia = fem.Constant(domain.mesh, 1000 * (2 * np.pi * frequency) ** 2)

        def part(w, i):
            u = as_vector([w[2 * j + i] for j in range(k)])
            return u, sym(grad(u)) * 2**0.5 if lam else grad(u), w[2 * k + i] if lam else 0

        def residual(state, m, test):
            form = 0
            for i, sign in (0, 1), (1, -1):
                (u, e, p), other, (v, d, q) = part(state, i), part(state, 1 - i), part(test, i)
                own = inner(m[0] * e - sign * m[1] * other[1], d) - inertia * dot(u, v)
                form += sign * (own + (p * div(v) + q * div(u) - p * q / lam if lam else 0))
            return form * dx

        state = space(domain.mesh, 2, *((2 * k, 2) if lam else (2,)))
        parameter = 2 if brain else space(domain.mesh, 1, 2)
        return fi.Model(
            residual, state=state, parameter=parameter, bcs=[domain.dirichlet("all", data)]
        )

    def fit():
        data = [fi.PointData(t[:, :dim], t[:, dim:], components=range(2 * k)) for t in tables]
        models = [*map(model, frequencies, data)]
        settings = {"transform": "log", "weight": 0 if brain else 1e-14, "tolerance": 1e-6}
        return fi.identify(models, data, initial=list(start), **settings).objective

    return fit


def steel(_):
    """A weak spring ties the bar to a rigid motion, whose three numbers are unknowns too."""
    domain, table = fi.read_mesh(tissue.DATA / "steel/bar.geo"), tissue.steel_table()
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=4)

    def residual(u, m, v):
        mu, lam = 1e5 * m[0] / (2 + 2 * m[1]), 1e5 * m[0] * m[1] / (1 - m[1] ** 2)
        rigid = as_vector([m[2] - m[4] * x[1], m[3] + m[4] * x[0]])
        work = 2 * mu * inner(sym(grad(u)), sym(grad(v))) + lam * div(u) * div(v)
        pull = tissue.STRESS * v[0] * domain.ds("right") - tissue.STRESS * v[0] * domain.ds("left")
        return (work + 1e-3 * dot(u - rigid, v)) * dx - pull

    def fit():
        model = fi.Model(residual, state=space(domain.mesh, 2, 2), parameter=5)
        settings = {"initial": [1, 0.2, 0, 0, 0], "loss": "huber", "huber_width": 1e-3}
        data = fi.PointData(table[:, :2], table[:, 2:])
        return 1e5 * fi.identify(model, data, **settings).parameter[0]

    return fit


def energy(u, c10, c01, c20, bulk):
    F = ufl.Identity(2) + grad(u)
    J, first = ufl.det(F), inner(F, F) + 1
    A, B = J ** (-2 / 3) * first - 3, J ** (-4 / 3) * (first - 1 + J**2) - 3
    return c10 * A + c01 * B + c20 * A**2 + bulk * (J - 1) ** 2 / 2


def hyperelastic(_):
    """The ratios to c01, from the displacements. Scaling them to the forces is left out."""
    domain = fi.read_mesh(tissue.DATA / "biaxial/plate.geo")
    tables = [*map(tissue.nodes, tissue.STRETCHES)]

    def residual(u, m, v):
        return ufl.derivative(energy(u, m[0], 1, m[1], m[2]) * domain.dx(degree=4), u, v)

    def fit():
        V, models = space(domain.mesh, 2, 2), []
        for k in tissue.STRETCHES:
            grips = {"left": [0, None], "bottom": [None, 0]}
            grips |= {"right": [k / 200, None], "top": [None, k / 100]}
            bcs = [domain.dirichlet(*grip) for grip in grips.items()]
            models.append(fi.Model(residual, state=V, parameter=3, bcs=bcs))
        data = [fi.PointData(table[:, :2], table[:, 2:]) for table in tables]
        return 1.0166 * fi.identify(models, data, initial=[2, 1, 10], lower=0).parameter[0]

    return fit


def by_hand(name):
    return tissue.second_run((waves if name in tissue.WAVES else globals()[name])(name))


def usual(size, start):
    """SciPy's least_squares with finite differences, around DOLFINx's Newton solver.

    From "rest", each of the three loads starts from the one before, as in any load stepping.
    With "warm", each starts from its own state at the constants before.
    """
    from scipy.optimize import least_squares

    domain = fi.read_mesh(tissue.DATA / "biaxial/plate.geo", parameters={"size": float(size)})
    mesh, tables = domain.mesh, {k: tissue.nodes(k) for k in tissue.STRETCHES}

    def fit():
        V = space(mesh, 2, 2)
        u, c = fem.Function(V), fem.Constant(mesh, np.ones(4))
        residual = ufl.derivative(energy(u, *c) * domain.dx(degree=4), u)
        sides = {"left": 0, "bottom": 1, "right": 0, "top": 1}
        dofs = {
            s: fem.locate_dofs_topological(V.sub(i), 1, domain.facets(s)) for s, i in sides.items()
        }
        moved = {side: fem.Constant(mesh, 0.0) for side in sides}
        bcs = [fem.dirichletbc(moved[s], dofs[s], V.sub(i)) for s, i in sides.items()]
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        options |= {"snes_linesearch_type": "none", "snes_rtol": 1e-10, "snes_atol": 1e-11}
        options |= {"snes_error_if_not_converged": True}
        problem = NonlinearProblem(
            residual, u, bcs=bcs, petsc_options_prefix="p", petsc_options=options
        )
        points = np.pad(tables[20][:, :2], ((0, 0), (0, 1)))
        tree, cells = (
            geometry.bb_tree(mesh, 2),
            np.arange(len(mesh.geometry.dofmaps[0]), dtype="i4"),
        )
        near = geometry.compute_closest_entity(
            tree, geometry.create_midpoint_tree(mesh, 2, cells), mesh, points
        )
        forces, states = fem.form(residual), {}

        def misses(constants):
            c.value[:], u.x.array[:], rows = constants, 0.0, []
            for k, (*measured, noise) in tissue.STRETCHES.items():
                moved["right"].value, moved["top"].value = k / 200, k / 100
                u.x.array[:] = states.get(k, u.x.array)
                problem.solve()
                if start == "warm":
                    states[k] = u.x.array.copy()
                nodal = fem.assemble_vector(forces).array
                fitted = [nodal[dofs[side]].sum() for side in ("right", "top")]
                rows += [(u.eval(points, near) - tables[k][:, 2:]).ravel() / 1e-4]
                rows += [np.subtract(fitted, measured) / noise]
            return np.concatenate(rows)

        return least_squares(misses, [*tissue.START.values()], bounds=(0, np.inf), x_scale="jac").x[
            0
        ]

    return tissue.second_run(fit)


if __name__ == "__main__":
    main({}, globals())
