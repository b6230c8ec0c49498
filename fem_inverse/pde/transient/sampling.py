"""Rows of a matrix on the state, each at a time of its own."""

from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_inverse.arrays import Array
from fem_inverse.parallel import concatenate
from fem_inverse.pde.transient.level_forms import Product
from fem_inverse.pde.transient.series import Level, Series
from fem_inverse.pde.transient.timeline import Timeline
from fem_inverse.petsc.algebra import selection


class Sampling:
    """Interpolates linearly between steps. `times` are those of this rank's rows. Collective.

    Of each level it fetches just the entries that some row reads, so it grows with the data alone.
    """

    def __init__(self, matrix: PETSc.Mat, times: Array, timeline: Timeline) -> None:
        self.timeline, self._comm = timeline, matrix.comm.tompi4py()
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(times)), np.diff(starts))[values != 0]
        used, columns = np.unique(columns[values != 0], return_inverse=True)
        self._fetch = Product(selection(used, matrix.sizes[1], matrix.comm, local=False))
        self._width, (levels, shares) = len(used), timeline.between(times)
        entry, side = np.nonzero(shares[rows])
        rows, width = rows[entry], max(self._width, 1)
        pairs, places = np.unique(levels[rows, side] * width + columns[entry], return_inverse=True)
        weights = values[values != 0][entry] * shares[rows, side]
        self._matrix = csr_array((weights, (rows, places)), (len(times), len(pairs)))
        ends = np.searchsorted(pairs, width * np.arange(timeline.count + 1))
        parts = [slice(*both) for both in pairwise(ends.tolist())]
        read = np.unique(concatenate(self._comm, np.unique(levels[shares > 0]))).tolist()
        self._parts = {n: (parts[n], pairs[parts[n]] % width) for n in read}

    def apply(self, series: Series) -> Array:
        entries = np.zeros(self._matrix.shape[1])
        for n, (part, picked) in self._parts.items():
            if (fetched := self._fetch.times(series[n])) is not None:
                entries[part] = fetched[picked]
        return np.asarray(self._matrix @ entries)

    def transposed(self, weights: Array) -> Series:
        entries = weights @ self._matrix

        def level(n: int) -> Level:
            if n not in self._parts:
                return None
            (part, picked), spread = self._parts[n], np.zeros(self._width)
            spread[picked] = entries[part]
            return self._fetch.times(spread, transpose=True)

        return Series(self.timeline, self._comm, level)
