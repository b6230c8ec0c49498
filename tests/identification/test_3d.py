import numpy as np
import pytest

import fem_inverse as fi
from fem_inverse.fem.spaces import components
from fem_inverse.parallel import concatenate, global_max

both = pytest.mark.parallel([1, 2])
cells = pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
solvers = pytest.mark.parametrize("solver", ["direct", "iterative"])
CUBE = [[0, 0, 0], [1, 1, 1]]


def error(state, exact):
    """The largest nodal error, against a function from x, y and z to all components."""
    errors = []
    for i, part in enumerate(components(state.function_space)):
        dofs, points, *_ = part.nodes()
        errors.extend(abs(state.x.array[dofs] - exact(*points.T)[i]))
    return global_max(state.function_space.mesh.comm, errors)


@cells
def test_diffusion_converges_at_second_order(cell):
    def at(n):
        u = "exp(x)*sin(y + z)"  # -div((1 + x) grad u) = x u
        model = fi.diffusion(fi.box(CUBE, n, cell), source=f"x*{u}", values={"all": u})
        model.configure(solver="iterative")
        return error(model.solve("1 + x"), lambda x, y, z: [np.exp(x) * np.sin(y + z)])

    assert np.log2(at(6) / at(12)) == pytest.approx(2, abs=0.2)


@both
@cells
@solvers
@pytest.mark.parametrize("poisson", [0.3, 0.4999])
def test_a_bar_in_tension(cell, solver, poisson):
    model = fi.elasticity(
        fi.box(CUBE, 2, cell),
        poisson=poisson,
        displacements={
            "left": [0, None, None],
            "front": [None, 0, None],
            "bottom": [None, None, 0],
        },
        tractions={"top": [0, 0, 1]},
    )
    model.configure(solver=solver)
    strain = 1 / (2 * 3.0 * (1 + poisson))

    def exact(x, y, z):
        return [-poisson * strain * x, -poisson * strain * y, strain * z, poisson / (1 + poisson)]

    assert error(model.solve(3.0), exact) < 1e-9


@cells
@solvers
def test_an_incompressible_body_with_a_varying_modulus(cell, solver):
    """u = (z², x², y²) and p = 1 - z solve the problem with mu = 1 + z."""
    u = ["z**2", "x**2", "y**2"]
    model = fi.elasticity(
        fi.box(CUBE, 2, cell),
        poisson=0.5,
        body_force=["-2 - 4*z", "-2 - 2*z - 2*y", "-1 - 2*z"],
        displacements=dict.fromkeys(["left", "right", "front", "back", "bottom"], u),
        tractions={"top": [4, "4*y", 0]},
    )
    model.configure(solver=solver)
    assert error(model.solve("1 + z"), lambda x, y, z: [z**2, x**2, y**2, 1 - z]) < 1e-8


@both
def test_an_inversion_finds_its_inclusion_with_either_solver():
    def block(n):
        return fi.elasticity(
            fi.box(CUBE, n, "hexahedron"),
            poisson=0.3,
            displacements={"bottom": [0, 0, 0]},
            tractions={"top": [0.01, 0, -0.05]},
        )

    truth = "1 + 2*exp(-((x - 2/3)**2 + (y - 1/3)**2 + (z - 0.5)**2) / 0.25**2)"
    model, points = block(6), np.random.default_rng(0).uniform(size=(1500, 3))
    data = fi.simulate(block(9), truth, points=points, noise=2e-5)
    results = []
    for solver in ("direct", "iterative"):
        model.configure(solver=solver)
        results.append(fi.identify(model, data, initial=1.0, lower=0.1, weight=1e-9))
    assert all(result.converged for result in results)
    direct, found = (concatenate(model.comm, result.parameter.x.array) for result in results)
    nodes = concatenate(model.comm, model.parameter_space.tabulate_dof_coordinates())
    assert nodes[found.argmax()] == pytest.approx([2 / 3, 1 / 3, 0.5])
    assert found.max() == pytest.approx(3.0, rel=0.25)
    assert np.median(found) == pytest.approx(1.0, rel=0.05)
    assert found == pytest.approx(direct, rel=1e-4)
