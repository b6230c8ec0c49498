"""Lower and upper bounds on the entries of a vector."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array, Mask
from fem_inverse.petsc.algebra import as_vector

# The least share of its value that an entry with a positive lower bound keeps in one step. Without
# that limit, fitting an image costs 1.16 times as much.
_KEPT = 0.3


@dataclass(frozen=True)
class Bounds:
    """A box. Either side may be None, and entries may be infinite.

    `reach` is how far each of this rank's entries may move in one step.
    """

    lower: PETSc.Vec | None = None
    upper: PETSc.Vec | None = None
    reach: Array | None = None

    @property
    def arrays(self) -> tuple[Array | float, Array | float]:
        return (
            -np.inf if self.lower is None else self.lower.array_r,
            np.inf if self.upper is None else self.upper.array_r,
        )

    def project(self, m: PETSc.Vec) -> PETSc.Vec:
        """The nearest point of the box, as a new vector."""
        return as_vector(np.clip(m.array_r, *self.arrays), m)

    def outside(self, m: PETSc.Vec) -> Mask:
        """This rank's entries that lie beyond a bound."""
        lower, upper = self.arrays
        return np.asarray((m.array_r < lower) | (m.array_r > upper))

    def after(self, m: PETSc.Vec, move: PETSc.Vec) -> PETSc.Vec:
        """The projection of m + move. An entry that misses a bound by rounding is put on it."""
        result, slack = self.project(m + move), 1e-14 * abs(move.array_r)
        for side in self.arrays:
            np.copyto(result.array, side, where=abs(result.array_r - side) <= slack)
        return result

    def near(self, m: PETSc.Vec) -> "Bounds":
        """The box for one step from `m`, in which an entry kept positive cannot collapse at once.

        States go like one over such a coefficient, so a quadratic model is no guide near zero.
        """
        if self.lower is None and self.reach is None:
            return self
        (low, high), x = self.arrays, m.array_r
        reach = np.inf if self.reach is None else self.reach
        low = np.maximum(
            low, np.where(np.greater(low, 0), np.maximum(_KEPT * x, x - reach), x - reach)
        )
        return Bounds(as_vector(low, m), as_vector(np.minimum(high, x + reach), m))

    def free(self, m: PETSc.Vec, derivative: PETSc.Vec) -> Mask:
        """This rank's entries that descent does not press against a bound."""
        (lower, upper), x, slope = self.arrays, m.array_r, derivative.array_r
        return ~(((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0)))
