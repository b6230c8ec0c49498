"""Interpolation from a coarser mesh as a sparse matrix, for all blocks of a parameter."""

import numpy as np
from petsc4py import PETSc

from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.points import evaluation
from fem_inverse.fem.spaces import components
from fem_inverse.petsc.algebra import block_diagonal, matrix_sum, sandwich, selection


def prolongation(coarse: Blocks, fine: Blocks) -> PETSc.Mat:
    """Fields need nodal values, and the meshes need not be nested. Collective."""
    return block_diagonal([_of_block(*pair) for pair in zip(coarse, fine, strict=True)])


def _of_block(coarse: Block, fine: Block) -> PETSc.Mat:
    if not isinstance(fine, Field):
        own = np.arange(*fine.filled(0.0).getOwnershipRange())
        return selection(own, coarse.sizes, fine.comm, local=False)
    parts = []
    for number, part in enumerate(components(fine.space)):
        dofs, points, _, _ = part.nodes(np.arange(fine.sizes[0]))
        values = evaluation(coarse.space, points, [number], extend=True).matrix
        parts.append((1.0, sandwich(selection(dofs, fine.sizes, fine.comm), values, None)))
    return matrix_sum(parts)
