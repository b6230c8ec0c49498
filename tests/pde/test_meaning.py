"""Forms, elements, meshes and units that are rare, against closed forms and plain DOLFINx."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from mpi4py import MPI
from numpy.testing import assert_allclose
from ufl import conditional, div, dot, dx, grad, inner, split, sym

import fem_inverse as fi
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.fem.points import evaluation
from fem_inverse.parallel import global_max

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
both = pytest.mark.parallel([1, 2])
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (60, 3))


def integral(form):
    return ScalarForm(form).assemble()


def membrane(u, a, v):
    return (dot(a * grad(u), grad(v)) - v) * dx


def square_model(residual, parameter=("P", 1), state=("P", 1), cells=6, **options):
    square = fi.box([[0, 0], [1, 1]], cells)
    V = fem.functionspace(square.mesh, state)
    Q = parameter if isinstance(parameter, int) else fem.functionspace(square.mesh, parameter)
    return fi.Model(residual, state=V, parameter=Q, bcs=[square.dirichlet("all", 0)], **options)


@both
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_a_rule_of_one_point_leaves_the_others_alone(cell):
    dim = {"interval": 1, "tetrahedron": 3}.get(cell, 2)
    domain = fi.box([[0] * dim, [1] * dim], 2, cell)
    a = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    a.interpolate(lambda x: x[0])
    assert integral(a * dx(degree=1) + a * a * dx(degree=2)) == pytest.approx(5 / 6)
    ends = 2 + (dim - 1) * 2 * 5 / 6
    inner_facets = [integral(ufl.avg(a) ** n * ufl.dS(degree=n)) for n in (1, 2)]
    together = ufl.avg(a) * ufl.dS(degree=1) + ufl.avg(a) ** 2 * ufl.dS(degree=2)
    assert integral(together) == pytest.approx(sum(inner_facets))
    assert integral(a * ufl.ds(degree=0) + a * a * ufl.ds(degree=2)) == pytest.approx(ends)


@both
@pytest.mark.parametrize("same_mesh", [True, False])
@pytest.mark.parametrize("degree", [0, 1])
def test_a_discontinuous_value_keeps_its_jumps(same_mesh, degree):
    model = square_model(membrane, ("DG", 1), cells=4)
    home = model.mesh if same_mesh else fi.box([[0, 0], [1, 1]], 2).mesh
    given = fem.Function(fem.functionspace(home, ("DG", degree)))
    given.x.array[:] = 1
    given.interpolate(
        lambda x: 100 + 0 * x[0], cells0=mesh.locate_entities(home, 2, lambda x: x[0] < 0.501)
    )
    assert integral(model.field(given) * dx) == pytest.approx(50.5)
    assert integral((model.field(given) - 50.5) ** 2 * dx) == pytest.approx(49.5**2)


def test_points_in_prisms():
    cube = mesh.create_unit_cube(SELF, 3, 3, 3, mesh.CellType.prism)
    x = ufl.SpatialCoordinate(cube)
    V = fem.functionspace(cube, ("P", 1))
    model = fi.Model(
        lambda u, q, v: (u - q[0] * ufl.sin(6 * x[0] * x[1])) * v * dx, state=V, parameter=1
    )
    near = geometry.compute_collisions_points(geometry.bb_tree(cube, 3), POINTS)
    cells = geometry.compute_colliding_cells(cube, near, POINTS)
    expected = model.solve(1.0).eval(POINTS, cells.array[cells.offsets[:-1]])
    assert_allclose(fi.simulate(model, 1.0, points=POINTS).values, expected, atol=1e-12)


def test_the_search_follows_the_nearest_cell():
    line = fi.box([[0], [1]], 60).mesh
    line.geometry.x[:, 0] = 0.2 * 5e5 ** line.geometry.x[:, 0]
    points = np.c_[[0.12, 0.1999999, 0.3, 1e5 + 0.05, 1e5 + 1]]
    found = evaluation(fem.functionspace(line, ("P", 1)), points, [0]).found
    assert found.tolist() == [False, True, True, True, False]


@both
def test_a_tilted_sheet_gives_the_answer_of_a_flat_one(tmp_path):
    flat = mesh.create_unit_square(SELF, 6, 6)
    tilt, found = np.array([[0.8, 0, 0.6], [0, 1, 0]]), []
    for to_space in np.eye(2), tilt:
        cells, nodes = flat.geometry.dofmaps[0].astype(np.int64), flat.geometry.x[:, :2] @ to_space
        shape = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(nodes.shape[1],)))
        keep = slice(None if WORLD.rank == 0 else 0)
        sheet = mesh.create_mesh(WORLD, cells[keep], shape, nodes[keep])
        V, rim = fem.functionspace(sheet, ("P", 1)), fi.Domain.from_mesh(sheet).dirichlet("all", 0)
        model = fi.Model(membrane, state=V, parameter=V, bcs=[rim])
        data = fi.simulate(model, "1 + y", points=POINTS[:, :2] @ to_space, noise=1e-4)
        result = fi.identify(model, data, initial=1.0, weight=1e-6)
        design = fi.place_sensors(model, 1.0, modes=["1", "y"], cost=1.0)
        found.append([result.objective, result.points_used, design.objective])
    assert_allclose(*found, rtol=1e-6)
    assert (result.save(WORLD.bcast(tmp_path) / "out") / "parameter.png").exists()


@both
def test_a_symmetric_tensor_is_a_parameter(tmp_path):
    model = square_model(
        membrane, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    )
    for value in [[2, 0.1], [0.1, 1]], [2, 0.1, 1], ufl.as_matrix([[2, 0.1], [0.1, 1]]):
        field = model.field(value)
        assert [integral(field[i] * dx) for i in np.ndindex(2, 2)] == pytest.approx(
            [2, 0.1, 0.1, 1]
        )
    with pytest.raises(fi.InputError, match="symmetric"):
        model.field([[2, 0.1], [0.2, 1]])
    result = fi.identify(model, fi.simulate(model, field), initial=ufl.Identity(2), weight=1e-8)
    assert result.converged and result.rms_residual < 1e-6
    assert (result.save(WORLD.bcast(tmp_path) / "out") / "parameter_2.png").exists()


@both
def test_functions_on_quadrature_points(tmp_path):
    square = fi.box([[0, 0], [1, 1]], 56)  # enough to ask for a start from a coarser mesh
    V = fem.functionspace(square.mesh, ("P", 1))
    Q = fem.functionspace(square.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    source, bcs = fem.Function(Q), [square.dirichlet("all", 0)]
    source.x.array[:] = 1
    plain = fi.Model(membrane, state=V, parameter=V, bcs=bcs)
    data = fi.simulate(plain, "1 + x", points=POINTS[:, :2])

    def residual(u, a, v):
        return a * dot(grad(u), grad(v)) * dx - source * v * dx

    model = fi.Model(residual, state=V, parameter=V, bcs=bcs)
    found = [fi.identify(m, data, initial=1.0, weight=1e-6).objective for m in (model, plain)]
    assert found[0] == pytest.approx(found[1], rel=1e-8)
    with pytest.raises(fi.InputError, match="quadrature points"):
        fi.adapt(model, goal=lambda u: u * dx, initial=1.0, max_refinements=1)

    model = fi.Model(membrane, state=V, parameter=Q, bcs=bcs)
    assert_allclose(model.solve("1 + x").x.array, plain.solve("1 + x").x.array, atol=1e-13)
    result = fi.identify(model, data, initial=1.0, regularization="l2", weight=1e-2)
    assert result.converged and result.save(WORLD.bcast(tmp_path) / "out", figures=False)


@both
def test_a_real_space_is_a_number():
    model = square_model(membrane, basix.ufl.real_element("triangle", ()))
    data = fi.simulate(model, 2.0, points=POINTS[:, :2])
    assert_allclose(fi.identify(model, data, initial=1.0).parameter, [2])
    best = fi.adapt(
        model, lambda u, a: ((u - 0.01) ** 2 + 1e-6 * a**2) * dx, initial=1.0, max_refinements=1
    )
    assert best.converged and best.control.shape == (1,)


def test_numbers_in_the_branches_of_a_conditional():
    line = fi.box([[0], [1]], 4)
    left = ufl.SpatialCoordinate(line.mesh)[0] < 0.5

    def residual(u, a, v):
        return conditional(left, a[0], a[1]) * u.dx(0) * v.dx(0) * dx - v * line.ds("right")

    V = fem.functionspace(line.mesh, ("P", 1))
    rod = fi.Model(residual, state=V, parameter=2, bcs=[line.dirichlet("left", 0)])
    data = fi.PointData([0.5, 1], [0.25, 0.35])
    assert_allclose(fi.identify(rod, data, initial=1, hessian="full").parameter, [2, 5])


@pytest.mark.parallel(2)
def test_only_the_owned_entries_of_a_known_function_count():
    square = fi.box([[0, 0], [1, 1]], 8)
    V = fem.functionspace(square.mesh, ("P", 1))
    source, owned = fem.Function(V), V.dofmap.index_map.size_local
    model = fi.Model(lambda u, v: (u - source) * v * dx, state=V)
    source.x.array[:owned] = 1 + V.tabulate_dof_coordinates()[:owned, 0]
    assert integral(model.solve() * dx) == pytest.approx(1.5)
    source.x.array[owned:] = 0
    assert fi.adapt(model, goal=lambda u: u * dx, max_refinements=1).goal == pytest.approx(1.5)


@both
@pytest.mark.parametrize("size", [1e-3, 1e-9, 1e-20])
def test_each_field_converges_in_its_own_scale(size):
    def residual(w, q, z):
        (p, c), (load, s) = w, q
        tracer = dot(grad(c), grad(z[1])) + 50 * (c**2 / s - s) * z[1]
        return (dot(grad(p), grad(z[0])) - load * z[0] + tracer) * dx

    model = square_model(residual, 2, ("P", 1, (2,)))
    right, found = (integral(model.solve(q)[1] * dx) / q[1] for q in ([1, 1], [1e7, size]))
    assert found == pytest.approx(right, rel=1e-9)


def test_a_start_far_away_does_not_pass_for_convergence():
    def residual(u, a, v):
        return (a * dot(grad(u), grad(v)) + u**3 * v - 10 * v) * dx

    near, far = (square_model(residual, initial_state=start).solve(1.0) for start in (0, 1e5))
    assert_allclose(far.x.array, near.x.array, atol=1e-10)


@both
def test_water_in_a_channel_of_a_kilometre():
    def residual(w, q, z):
        (u, p), (v, s) = split(w), split(z)
        return (2 * q[0] * inner(sym(grad(u)), sym(grad(v))) - p * div(v) - div(u) * s - v[0]) * dx

    def flux(length, viscosity):
        channel = fi.box([[0, 0], [length, length]], 8)
        pair = [
            basix.ufl.element("P", "triangle", 2, shape=(2,)),
            basix.ufl.element("P", "triangle", 1),
        ]
        W = fem.functionspace(channel.mesh, basix.ufl.mixed_element(pair))
        model = fi.Model(
            residual, state=W, parameter=1, bcs=[channel.dirichlet(["top", "bottom"], 0)]
        )
        return integral(model.solve([viscosity])[0] * dx) * viscosity / length**4

    assert flux(1e3, 1e-3) == pytest.approx(flux(1, 1), rel=1e-8)


@both
def test_options_that_petsc_ignores_are_named(caplog):
    model = square_model(lambda u, a, v: membrane(u, a, v) + u**3 * v * dx)
    right = model.solve(1.0).x.array
    for used in (
        {"pc_type": "gamg", "ksp_rtol": 1e-12, "snes_max_it": 9},
        {"pc_precision": "single"},
    ):
        model.configure(petsc_options=used)
        assert global_max(WORLD, abs(model.solve(1.0).x.array - right)) < 1e-10
    assert not caplog.text
    model.configure(petsc_options={"ksp_rtoll": 1e-3, "snes_maxit": 3})
    result = fi.identify(model, fi.PointData([[0.5, 0.5]], [0.1]), initial=1.0, weight=1.0)
    assert sorted(warning.split("'")[1] for warning in result.warnings) == [
        "ksp_rtoll",
        "snes_maxit",
    ]


def test_what_a_model_does_not_take():
    single = mesh.create_unit_square(SELF, 2, 2, dtype=np.float32)
    with pytest.raises(fi.InputError, match="single precision"):
        fi.Model(membrane, state=fem.functionspace(single, ("P", 1)), parameter=1)
    other = fem.Function(square_model(membrane).state_space)
    for term, message in [
        (lambda u: other, "another mesh"),
        (lambda u: 2j * u, "complex"),
        (lambda u: fem.Function(u.function_space, dtype=np.complex128), "complex128"),
        (lambda u: math.exp(u), "no value at a point"),
        (lambda u: np.exp(u), "no value at a point"),
        (lambda u: 1 if u > 1 else 2, "no value at a point"),
        (lambda u: u((0.5, 0.5)), "no value at a point"),
    ]:
        with pytest.raises(fi.InputError, match=message):
            square_model(
                lambda u, a, v, term=term: (
                    membrane(u, a, v) + term(u) * v * dx(u.function_space.mesh)
                )
            )


def test_complex_numbers_are_never_cast():
    model, waves = square_model(membrane), np.exp(1j * POINTS[:, 0])
    for call in [
        lambda: fi.identify(model, fi.PointData(POINTS, waves), initial=1),
        lambda: fi.PointData(POINTS, waves.real, noise=waves),
        lambda: model.field(lambda x: np.exp(1j * x[0])),
        lambda: fi.identify(model, fem.Function(model.state_space, dtype=complex), initial=1),
        lambda: fi.semg.Signals(np.arange(60.0), np.c_[waves]),
    ]:
        with pytest.raises(fi.InputError):
            call()


@both
def test_slips_with_measures_are_named(caplog):
    with pytest.raises(fi.InputError, match="which side"):
        square_model(lambda u, a, v: membrane(u, a, v) + u * v * ufl.dS).solve(1.0)
    square_model(lambda u, a, v: membrane(u, a, v) + u * v * ufl.ds(2))
    assert ("the tag 2, which nothing has" in caplog.text) == (WORLD.rank == 0)


@both
def test_a_number_on_inner_facets_needs_no_side():
    """A rod of stiffness q[0], with the load q[1]^2 at each inner node."""
    rod = fi.box([[0], [1]], 4)
    model = fi.Model(
        lambda u, q, v: q[0] * u.dx(0) * v.dx(0) * dx - q[1] ** 2 * ufl.avg(v) * ufl.dS,
        state=fem.functionspace(rod.mesh, ("P", 1)),
        parameter=2,
        bcs=[rod.dirichlet("all", 0)],
    )
    data = fi.PointData([[0.5]], [9 / 2 / 2])  # the middle moves by half of load over stiffness
    found = fi.identify(model, data, initial=[2, 1], lower=[2, 0], upper=[2, 9], hessian="full")
    assert_allclose(found.parameter, [2, 3], rtol=1e-7)
