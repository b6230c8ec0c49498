"""What MUMPS knows of a matrix beyond solves: its determinant, and the diagonal of its inverse."""

import ctypes
from collections.abc import Callable
from functools import cache
from math import log
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.linalg.solvers import LinearSolver, Strategy
from fem_inverse.parallel import concatenate, gather_rows, global_any

_BLOCK = 128


class Factor(LinearSolver):
    """A factorisation by MUMPS. All calls are collective."""

    def __init__(self, matrix: PETSc.Mat, strategy: Strategy, room: int = 50) -> None:
        # MUMPS would order a saddle point by pairs of unknowns, which takes ten times as long.
        controls = {33: 1, 14: room, 12: 1}
        super().__init__(matrix, strategy, {f"mat_mumps_icntl_{k}": v for k, v in controls.items()})
        self._set_up()
        self._factor = self.ksp.pc.getFactorMatrix()

    @property
    def log_determinant(self) -> float:
        """Of its modulus."""
        mantissa, exponent = self._factor.getMumpsRinfog(12), self._factor.getMumpsInfog(34)
        return float(log(abs(mantissa)) + exponent * log(2))

    def inverse_diagonal(self, count: int) -> Array:
        """Its entries in the first `count` of this rank's rows."""
        rows = np.arange(count, dtype=PETSc.IntType) + self.matrix.getOwnershipRange()[0]
        if not has_inverse_entries(self.comm):
            size = self.matrix.local_size[0]
            return by_units(self.comm, size, count, lambda e: e * self.solve_columns(e))
        wanted, size = gather_rows(self.comm, rows), self.matrix.size[0]
        own = size * (self.comm.rank == 0)  # or the entries are wrong, without a word
        starts = np.searchsorted(wanted, np.arange(own + 1)).astype(PETSc.IntType)
        csr, sizes = (starts, wanted, np.ones(len(wanted))), ((own, size), (own, size))
        entries = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.matrix.comm)
        _fill_with_inverse(self._factor, entries)
        found = concatenate(self.comm, entries.getValuesCSR()[2])
        return np.array(found[(first := self.comm.exscan(count) or 0) : first + count])


def by_units(comm: Any, size: int, count: int, summands: Callable[[Array], Array]) -> Array:
    """For the unit vectors of the first `count` of `size` rows, the sum of their `summands`."""
    first, total = comm.exscan(count) or 0, comm.allreduce(count)
    found = np.zeros(total)
    for start in range(0, total, _BLOCK):
        units = np.zeros((size, min(_BLOCK, total - start)), order="F")
        units[:count] = np.eye(count, units.shape[1], first - start)
        found[start : start + _BLOCK] = summands(units).sum(axis=0)
    return np.asarray(comm.allreduce(found)[first : first + count])


@cache
def _routine() -> Any:
    """petsc4py lacks it, but has loaded the library that holds it."""
    return getattr(ctypes.CDLL(PETSc.__file__), "MatMumpsGetInverseTranspose", None)


def has_inverse_entries(comm: Any) -> bool:
    """Whether this build lets MUMPS find them, which is far faster than a solve for each."""
    return not global_any(comm, _routine() is None)


def _fill_with_inverse(factor: PETSc.Mat, entries: PETSc.Mat) -> None:
    factor.setMumpsIcntl(27, _BLOCK)
    failed = _routine()(ctypes.c_void_p(factor.handle), ctypes.c_void_p(entries.handle))
    # Left as the call has set them, these make later solves corrupt the heap.
    for control, value in (30, 0), (20, 0), (21, int(factor.comm.size > 1)):
        factor.setMumpsIcntl(control, value)
    if global_any(factor.comm.tompi4py(), failed):
        raise SolveError("MUMPS cannot find the entries of an inverse.")
