"""A coarser mesh is one of the same body."""

import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.multilevel.coarsening import coarsen
from fem_inverse.physics.slit import slit_square


@pytest.mark.parallel([1, 2])
def test_a_square_with_a_slit_is_no_box():
    def coarser(domain):
        return coarsen([fi.diffusion(domain, values={"left": 0})])

    assert coarser(slit_square(0.9, 16, "triangle", MPI.COMM_WORLD)) is None
    (whole,) = coarser(fi.box([[0, 0], [1, 1]], 16))
    assert whole.mesh.topology.index_map(2).size_global == 128
