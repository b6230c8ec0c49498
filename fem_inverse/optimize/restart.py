"""What a global search has computed, so that it need not be computed again after a break."""

from typing import Any

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.io.checkpoints import Checkpoint


class Restart:
    """The values of the first samples, and local minima by the number of their sample. Collective.

    `probe` holds numbers that would differ for another objective, box or seed.
    """

    def __init__(self, checkpoint: Checkpoint, probe: Array, comm: MPI.Intracomm) -> None:
        self._checkpoint, self._probe, self._comm = checkpoint, probe, comm
        self.values: Array = np.zeros(0)
        self.minima: dict[int, tuple[Array, float]] = {}
        if (saved := checkpoint.load(comm, "search")) is not None:
            known = saved["probe"]
            if known.shape != probe.shape or not np.allclose(known, probe, 1e-9, 0, equal_nan=True):
                raise checkpoint.refusal("belongs to another objective, box or seed")
            self.values = saved["values"]
            self.minima = {int(row[0]): (row[2:], float(row[1])) for row in saved["minima"]}

    def save(self, *, now: bool = False) -> None:
        self._checkpoint.save(self._comm, "search", self._contents, now=now)

    def _contents(self) -> dict[str, Any]:
        minima = [[k, value, *x] for k, (x, value) in self.minima.items()]
        return {"probe": self._probe, "values": self.values, "minima": minima}
