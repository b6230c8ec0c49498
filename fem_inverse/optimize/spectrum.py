"""The inner products in which flows move, and the Hessian's extreme eigenvalues in them."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Mask
from fem_inverse.errors import require_choice
from fem_inverse.optimize.protocol import HESSIANS, Objective, Point
from fem_inverse.optimize.random_vectors import random_vector
from fem_inverse.petsc.algebra import Operator, as_vector, masked

PRODUCTS = ("problem", "l2", "euclidean")
ENDS = ("smallest", "largest")

_BASIS, _KEPT = 40, 8  # vectors before a restart, and after it
_FEWEST = 8  # iterations from a random start


@dataclass(frozen=True)
class Geometry:
    """The inner product and the Hessian of an objective, as chosen by name.

    The product "problem" is the inverse of the point's preconditioner, and "l2" the objective's
    metric. The Hessian "auto" is Gauss-Newton's.
    """

    objective: Objective
    product: str = "problem"
    hessian: str = "auto"

    def __post_init__(self) -> None:
        require_choice("product", self.product, PRODUCTS)
        require_choice("Hessian", self.hessian, HESSIANS)

    def curvature(self, point: Point) -> Operator:
        return point.hessian if self.hessian == "full" else point.gauss_newton

    def riesz(self, dual: PETSc.Vec) -> PETSc.Vec:
        """The Riesz map that measures gradients. Unlike `gradient`, it is the same everywhere."""
        return dual.copy() if self.product == "euclidean" else self.objective.riesz(dual)

    def metric(self, dm: PETSc.Vec) -> PETSc.Vec:
        """The inverse of `riesz`."""
        return dm.copy() if self.product == "euclidean" else self.objective.metric(dm)

    def gradient(self, point: Point, dual: PETSc.Vec, free: Mask) -> PETSc.Vec:
        """The direction that represents a derivative in the product, on the free entries."""
        inverse = point.precondition if self.product == "problem" else self.riesz
        return masked(inverse(masked(dual, free)), free)

    def eigenpair(
        self,
        point: Point,
        end: str,
        free: Mask,
        *,
        rtol: float = 0.05,
        max_iterations: int = 40,
        guess: PETSc.Vec | None = None,
    ) -> tuple[float, PETSc.Vec]:
        """An extreme eigenvalue on the free entries, and a `guess` for a point nearby.

        This is Davidson's method with thick restarts. Each basis vector x is kept with Mx and Hx,
        so the product M itself is not needed. Unless it is preconditioned it equals Lanczos'.
        """
        like, allreduce = point.m, point.m.comm.tompi4py().allreduce
        preconditioned = end == "smallest" and self.product != "problem"

        def expand(dual: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
            if not preconditioned:
                return self.gradient(point, dual, free), masked(dual, free)
            x = masked(point.precondition(masked(dual, free)), free)
            return x, masked(self.metric(x), free)

        if guess is None:
            # A field's draw may be a single wave, and so near an eigenvector. The sine spreads it.
            rough = np.sin(1e3 * random_vector(self.objective, like, 0).array_r)
            x, Mx = expand(as_vector(rough, like))
        elif preconditioned:
            x = masked(guess, free)
            Mx = masked(self.metric(x), free)
        else:
            x, Mx = expand(guess)
        basis, value, best = np.empty((3, 0, like.local_size)), 0.0, np.zeros((3, like.local_size))
        for count in range(1, max_iterations + 1):
            new, before = np.array([x.array_r, Mx.array_r]), x.dot(Mx)
            for _ in range(2):
                new -= allreduce(basis[1] @ new[0]) @ basis[:2]
            if not (size := allreduce(new[0] @ new[1])) > 1e-16 * abs(before):
                break
            new /= np.sqrt(size)
            action = self.curvature(point)(as_vector(new[0], like)).array_r * free
            basis = np.concatenate([basis, np.array([*new, action])[:, None]], axis=1)
            values, vectors = np.linalg.eigh(allreduce(basis[0] @ basis[2].T))
            if end == "largest":
                values, vectors = values[::-1], vectors[:, ::-1]
            value, best = float(values[0]), vectors[:, 0] @ basis
            x, Mx = expand(residual := as_vector(best[2] - value * best[1], like))
            error, scale = x.dot(residual), abs(value) if preconditioned else value**2
            settled = error <= rtol**2 * scale and (guess is not None or count >= _FEWEST)
            if settled or error <= 1e-20 * scale:
                break
            if len(values) == _BASIS:
                basis = vectors[:, :_KEPT].T @ basis
            PETSc.garbage_cleanup(like.comm)
        return value, as_vector(best[0 if preconditioned else 1], like)


def extreme_eigenvalues(
    objective: Objective,
    point: Point,
    *,
    product: str = "problem",
    hessian: str = "full",
    rtol: float = 1e-3,
    max_iterations: int = 300,
) -> tuple[float, float]:
    """The smallest and the largest eigenvalue of the Hessian at a point, in a product. Collective.

    Each takes at most `max_iterations` Hessian actions to reach the relative residual `rtol`, and
    is approached from inside the spectrum.
    """
    geometry, free = Geometry(objective, product, hessian), np.ones(point.m.local_size, bool)
    smallest, largest = (
        geometry.eigenpair(point, end, free, rtol=rtol, max_iterations=max_iterations)[0]
        for end in ENDS
    )
    return smallest, largest
