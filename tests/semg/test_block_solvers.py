"""The solvers for all electrodes at once, on a layered box."""

from functools import cache

import numpy as np
import pytest
from dolfinx import mesh as meshes
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.errors import InputError, SolveError
from fem_inverse.linalg import block_cg as cg
from fem_inverse.linalg.solvers import direct
from fem_inverse.mesh.domain import Domain
from fem_inverse.parallel import global_max
from fem_inverse.semg import Conductivity
from fem_inverse.semg.forward import block_solvers
from fem_inverse.semg.forward.block_solvers import solve_block
from fem_inverse.semg.forward.conductor import conductor

SIDE = 0.04
CENTRES = SIDE / 8 * np.array([[1, 1, 8], [7, 1, 8], [1, 7, 8]])


@cache
def problem(degree, cells=4, comm=None):
    """Bone, muscle and fat from the bottom up, and square electrodes in three corners."""
    mesh = fi.box([[0] * 3, [SIDE] * 3], cells, comm=MPI.COMM_SELF if comm else MPI.COMM_WORLD).mesh

    def within(dim, low, high):
        low, high = np.reshape(low, (-1, 1)) - 1e-9, np.reshape(high, (-1, 1)) + 1e-9
        return meshes.locate_entities(mesh, dim, lambda x: ((x >= low) & (x <= high)).all(axis=0))

    layers = {"bone": (0, 0.01), "muscle": (0.01, 0.03), "fat": (0.03, SIDE)}
    regions = {name: within(3, [0, 0, a], [1, 1, b]) for name, (a, b) in layers.items()}
    half = np.array([SIDE / 8, SIDE / 8, 0])
    squares = np.concatenate([within(2, centre - half, centre + half) for centre in CENTRES])
    boundaries = {"skin": within(2, [0, 0, SIDE], 1), "electrodes": squares}
    domain = Domain.from_mesh(mesh, boundaries=boundaries, regions=regions)
    return conductor(domain, Conductivity(), CENTRES, degree)


def iterate(given, **options):
    return cg.block_cg(given.matrix, given.loads, given.space, direct, **options)


def distance(given, first, second):
    comm = given.space.mesh.comm
    return global_max(comm, abs(first - second)) / global_max(comm, abs(second))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parallel([1, 2])
def test_both_solvers_solve_the_system(degree):
    given = problem(degree)
    exact = solve_block(given, "direct")
    column, load = given.matrix.createVecs()
    for k in range(len(CENTRES)):
        column.array[:] = exact[:, k]
        given.matrix.mult(column, load)
        assert distance(given, load.array_r, given.loads.getDenseArray()[:, k]) < 1e-10
    assert distance(given, solve_block(given, "iterative"), exact) < 1e-6


@pytest.mark.parallel([1, 2])
def test_iterations_do_not_grow_with_the_mesh():
    coarse, fine = (iterate(problem(2, cells))[1] for cells in (4, 12))
    assert fine <= coarse + 3 <= 28


@pytest.mark.parallel([1, 2])
def test_batches_with_a_short_last_one(monkeypatch):
    given = problem(2)
    rows = global_max(MPI.COMM_WORLD, given.matrix.local_size[0])
    monkeypatch.setattr(cg, "BLOCK_BYTES", 2 * 8 * rows)
    assert distance(given, iterate(given)[0], solve_block(given, "direct")) < 1e-6


@pytest.mark.parallel([1, 2])
def test_each_rank_may_solve_alone():
    given = problem(2, comm="self")
    assert distance(given, solve_block(given, "iterative"), solve_block(given, "direct")) < 1e-6


@pytest.mark.parallel([1, 2])
def test_auto_goes_by_the_size_of_the_factor(monkeypatch):
    given = problem(2)
    iterated = solve_block(given, "iterative")
    assert distance(given, solve_block(given), iterated) > 1e-11
    monkeypatch.setattr(block_solvers, "FACTOR_LIMIT", 1000)
    assert distance(given, solve_block(given), iterated) < 1e-11


@pytest.mark.parallel([1, 2])
def test_failure_to_converge_is_an_error():
    with pytest.raises(SolveError, match="after 2 iterations"):
        iterate(problem(2), max_iterations=2)


@pytest.mark.parallel([1, 2])
def test_an_unknown_solver_is_refused():
    with pytest.raises(InputError, match="iterative"):
        solve_block(problem(1), "quick")
