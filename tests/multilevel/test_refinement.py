"""Refined meshes keep their measures, functions and conditions."""

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_inverse import box, read_mesh
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import Constraints, FixedUnknowns
from fem_inverse.fem.spaces import cell_geometry, components, load, owned_cells
from fem_inverse.mesh.domain import Domain
from fem_inverse.multilevel.refinement import Refinement
from fem_inverse.multilevel.topological_bcs import topological_bcs
from fem_inverse.parallel import concatenate, global_any, global_max, global_sum

WORLD = MPI.COMM_WORLD
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit(cell, divisions=2, comm=WORLD):
    return box([[0] * CELLS[cell], [1] * CELLS[cell]], divisions, cell, comm=comm)


def midpoints(mesh):
    return cell_geometry(mesh, owned_cells(mesh)).mean(axis=1)


def towards(mesh, point=0.0):
    """Refine the cells around a vertex, or all cells if they are no simplices."""
    if not mesh.ufl_domain().ufl_cell().is_simplex:
        return Refinement(mesh)
    touching = (cell_geometry(mesh, owned_cells(mesh)) == point).all(axis=2).any(axis=1)
    return Refinement(mesh, np.flatnonzero(touching))


def integral(form):
    return global_sum(WORLD, fem.assemble_scalar(fem.form(form)))


def sampled(space, formula):
    """The function whose component k is (k + 1) times the formula."""
    function = fem.Function(space)
    for k, part in enumerate(components(space)):
        dofs, points, _, _ = part.nodes()
        function.x.array[dofs] = (k + 1) * formula(points.T)
    return function


def difference(f, g):
    return global_max(WORLD, abs(f.x.array - g.x.array))


def prescribed(space, bcs):
    """A function with the prescribed values, and -99 at the free unknowns."""
    constraints = Constraints(space, bcs)
    vector = constraints.values()
    vector.set(-99.0)
    return load(fem.Function(space), constraints.impose(vector, constraints.values()))


@pytest.mark.parametrize(("cell", "times"), [("triangle", 10), ("tetrahedron", 4)])
@pytest.mark.parallel([1, 2, 3])
def test_measures_survive_graded_refinement(cell, times):
    mesh, dim = unit(cell).mesh, CELLS[cell]
    locate = dolfinx.mesh.locate_entities
    domain = Domain.from_mesh(
        mesh,
        boundaries={
            "left": locate(mesh, dim - 1, lambda x: x[0] == 0),
            "interface": locate(mesh, dim - 1, lambda x: x[0] == 0.5),
        },
        regions={"half": locate(mesh, dim, lambda x: x[0] <= 0.5)},
    )
    for _ in range(times):
        domain = towards(domain.mesh, np.array([0.5, 0, 0])[:dim]).domain(domain)
    assert domain.mesh.topology.index_map(dim).size_global > 10 * times
    measures = [domain.dx("half"), domain.ds("left"), domain.dS("interface"), domain.ds()]
    assert [integral(1 * d) for d in measures] == pytest.approx([0.5, 1, 1, 2 * dim], abs=1e-12)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parallel([1, 2, 3])
def test_polynomials_are_carried_exactly(cell):
    mesh = unit(cell).mesh
    vector = basix.ufl.element("P", cell, 3, shape=(2,))
    mixed = basix.ufl.mixed_element([vector, basix.ufl.element("DG", cell, 3)])
    for element in [("P", 4), ("DG", 3, (2, 2)), vector, mixed]:

        def cubic(x):
            return x[0] ** 3 - x[0] * x[-1] ** 2 + x.sum(axis=0)

        function = sampled(fem.functionspace(mesh, element), cubic)
        for _ in range(1 if cell == "hexahedron" else 2):
            function = towards(function.function_space.mesh).function(function)
        assert difference(function, sampled(function.function_space, cubic)) < 1e-12


@pytest.mark.parallel([1, 2, 3])
def test_real_functions_are_copied_and_other_elements_refused():
    mesh = unit("triangle").mesh
    real = fem.Function(fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), (2,))))
    real.x.array[:] = [3.0, 4.0]
    refinement = Refinement(mesh)
    assert refinement.function(real).x.array.tolist() == [3.0, 4.0]
    with pytest.raises(InputError, match="Lagrange"):
        refinement.function(fem.Function(fem.functionspace(mesh, ("RT", 1))))
    with pytest.raises(InputError, match="another mesh"):
        refinement.function(refinement.function(real))


@pytest.mark.parallel([1, 2, 3])
def test_a_jump_across_a_slit_survives():
    points = np.array([[0.0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])
    cells = np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])
    geometry = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    keep = slice(None if WORLD.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(WORLD, cells[keep], geometry, points[keep])

    def one_sided(space):
        function, cells = fem.Function(space), owned_cells(space.mesh)
        above = midpoints(space.mesh)[:, 1:] > 0
        x = cell_geometry(space.mesh, cells)[:, :, 0]
        function.x.array[space.dofmap.list[cells]] = np.maximum(x, 0) * above
        function.x.scatter_forward()
        return function

    function = one_sided(fem.functionspace(mesh, ("P", 1)))
    for _ in range(5):
        function = towards(function.function_space.mesh).function(function)
    assert difference(function, one_sided(function.function_space)) < 1e-14
    length = integral(1 * ufl.ds(function.function_space.mesh))
    assert length == pytest.approx(2 + 4 * np.sqrt(2))


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parallel([1, 2, 3])
def test_cells_stay_balanced_and_do_not_depend_on_the_ranks(cell):
    def graded(comm):
        mesh = unit(cell, 4, comm).mesh
        function = sampled(fem.functionspace(mesh, ("P", 2)), lambda x: x[0] * x[1])
        for level in range(6 if cell == "triangle" else 2):
            near = np.linalg.norm(midpoints(mesh), axis=1) < 0.5 * 0.7**level
            function = Refinement(mesh, np.flatnonzero(near)).function(function)
            mesh = function.function_space.mesh
        return mesh, function

    (mesh, function), (serial, _) = graded(WORLD), graded(MPI.COMM_SELF)
    counts = concatenate(WORLD, [len(owned_cells(mesh))])
    assert counts.max() <= 1.25 * counts.mean()
    centres = concatenate(WORLD, midpoints(mesh))
    assert np.array_equal(np.unique(centres, axis=0), np.unique(midpoints(serial), axis=0))
    assert difference(function, sampled(function.function_space, lambda x: x[0] * x[1])) < 1e-14


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
@pytest.mark.parallel([1, 2, 3])
def test_a_rank_may_have_no_cells(cell):
    domain = unit(cell, 1)
    function = sampled(fem.functionspace(domain.mesh, ("P", 1)), lambda x: x[0])
    for _ in range(2):
        refinement = towards(domain.mesh)
        domain, function = refinement.domain(domain), refinement.function(function)
    assert difference(function, sampled(function.function_space, lambda x: x[0])) < 1e-14
    assert global_any(WORLD, len(domain.facets("left")))


@pytest.mark.parallel([1, 2, 3])
def test_conditions_are_sampled_anew_and_follow_their_constants():
    domain = unit("triangle")
    scale = fem.Constant(domain.mesh, 1.0)

    def conditions(domain, scale):
        y = ufl.SpatialCoordinate(domain.mesh)[1]
        return [domain.dirichlet("top", "sin(3*x)"), domain.dirichlet("left", [None, scale * y**2])]

    refinement = towards(domain.mesh)
    carried = [refinement.condition(bc) for bc in conditions(domain, scale)]
    scale.value = 2.0
    expected = conditions(refinement.domain(domain), fem.Constant(refinement.mesh, 2.0))
    space = fem.functionspace(refinement.mesh, ("P", 1, (2,)))
    assert difference(prescribed(space, carried), prescribed(space, expected)) < 1e-14


SUPPORTS = {
    "two sides": lambda x: (x[0] == 1) | (x[1] == 0),
    "two other sides": lambda x: (x[0] == 0) | (x[1] == 0),
    "a point": lambda x: (x == 0).all(axis=0),
    "an edge": lambda x: (x[0] == 0) & (x[1] == 0),
    "an interface": lambda x: x[0] == 0.5,
    "a region": lambda x: x[0] <= 0.5,
}


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parallel([1, 2, 3])
def test_portable_conditions_fix_the_same_set(cell, degree, support):
    def native(mesh, degree):
        space = fem.functionspace(mesh, ("P", degree))
        dofs = fem.locate_dofs_geometrical(space, lambda x: SUPPORTS[support](x.round(12)))
        return space, [fem.dirichletbc(2.0, dofs, space)]

    mesh = unit(cell, 4).mesh
    bcs, refinement = topological_bcs(*native(mesh, degree)), Refinement(mesh)
    space, expected = native(refinement.mesh, degree + 1)
    carried = [refinement.condition(bc) for bc in bcs]
    assert difference(prescribed(space, carried), prescribed(space, expected)) == 0


@pytest.mark.parallel([1, 2, 3])
def test_portable_conditions_keep_their_values_on_subspaces():
    domain = unit("triangle")
    fields = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(fields))
    velocity = space.sub(0).collapse()[0]
    left = fem.locate_dofs_topological((space.sub(0), velocity), 1, domain.facets("left"))
    bottom = fem.locate_dofs_topological(space.sub(0).sub(1), 1, domain.facets("bottom"))
    dofs, points, _, _ = components(space)[2].nodes()
    pin = dofs[(abs(points - 1) < 1e-12).all(axis=1)]
    bcs = [
        fem.dirichletbc(sampled(velocity, lambda x: x[1] ** 2), left, space.sub(0)),
        fem.dirichletbc(fem.Constant(domain.mesh, 3.0), bottom, space.sub(0).sub(1)),
        FixedUnknowns(pin, np.full(len(pin), 7.0)),
    ]
    assert (
        difference(prescribed(space, topological_bcs(space, bcs)), prescribed(space, bcs)) < 1e-14
    )


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parallel([1, 2, 3])
def test_patch_interpolant_recovers_piecewise_quadratics(cell, shape):
    def kinked(x):
        return abs(x[0] - 0.5) * x[0] * x[-1] ** 2 + x[1]

    refinement = Refinement(unit(cell).mesh)
    linear, quadratic = (fem.functionspace(refinement.mesh, ("Q", k, shape)) for k in (1, 2))
    result = fem.Function(quadratic)
    refinement.patch_interpolant(sampled(linear, kinked), result)
    assert difference(result, sampled(quadratic, kinked)) < 1e-13


@pytest.mark.parallel([1, 2, 3])
def test_marks_are_checked():
    with pytest.raises(InputError, match="uniformly"):
        Refinement(unit("quadrilateral").mesh, [])
    with pytest.raises(InputError, match="local indices"):
        Refinement(unit("triangle").mesh, [99] if WORLD.rank == 0 else [])


@pytest.mark.parallel([1, 2, 3])
def test_curved_cells_are_refused_until_read_straight(tmp_path):
    file = tmp_path / "disk.geo"
    file.write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.ElementOrder = 2;\n'
        'Mesh.MeshSizeMin = 0.5; Physical Surface("disk") = {1}; Physical Curve("rim") = {1};\n'
    )
    with pytest.raises(InputError, match="straight=True"):
        Refinement(read_mesh(file, refine=1).mesh)
    domain = read_mesh(file, refine=1, straight=True)
    fine = Refinement(domain.mesh).domain(domain)
    assert integral(1 * fine.ds("rim")) == pytest.approx(integral(1 * domain.ds("rim")))
    assert integral(1 * fine.ds("rim")) == pytest.approx(2 * np.pi, rel=0.01)
