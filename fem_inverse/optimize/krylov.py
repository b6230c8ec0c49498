"""Truncated conjugate gradients, plain and with what they learn from one system for the next."""

from collections.abc import Callable
from math import inf

from petsc4py import PETSc

from fem_inverse.arrays import Array, Mask
from fem_inverse.optimize.secants import Secants
from fem_inverse.petsc.algebra import Operator, masked


def conjugate_gradients[V: (PETSc.Vec, Array)](
    operator: Callable[[V], V],
    load: V,
    precondition: Callable[[V], V],
    dot: Callable[[V, V], float],
    rtol: Callable[[int], float],
    *,
    shift: float = 0.0,
    max_iterations: int = 300,
) -> tuple[V, int, bool]:
    """Solve (A + shift M) x = load, where `precondition` is the inverse of M.

    `rtol` gives the tolerance after so many iterations. Returns x, the number of products with A,
    and whether a negative curvature ended the solve. Even then x.load > 0.
    """
    solution, residual, direction = 0.0 * load, load, precondition(load)
    size = first = dot(residual, direction)
    dual = load  # M times the direction
    for count in range(max_iterations):
        if not rtol(count) ** 2 * first < size < inf:
            return solution, count, False
        action = operator(direction) + shift * dual if shift else operator(direction)
        if not (curvature := dot(direction, action)) > 0:
            return (solution if count else direction), count + 1, True
        solution += size / curvature * direction
        residual = residual - size / curvature * action
        smoothed = precondition(residual)
        size, before = dot(residual, smoothed), size
        direction = smoothed + size / before * direction
        dual = residual + size / before * dual if shift else dual
    return solution, max_iterations, False


class RecyclingCG:
    """Solves a sequence of similar symmetric systems on the free entries of a vector.

    A Hessian action costs PDE solves, and vector work is cheap beside it. So the actions of
    earlier solves are kept, and improve the preconditioner of later ones by BFGS updates
    (Morales and Nocedal, 2000). PETSc's CG does not hand those out.
    """

    def __init__(self, memory: int = 100) -> None:
        self.secants = Secants(memory)
        self.iterations = 0
        self.indefinite = False

    def solve(
        self,
        operator: Operator,
        load: PETSc.Vec,
        precondition: Operator,
        free: Mask,
        rtol: float,
        *,
        rough: tuple[int, float] = (0, 0.0),
    ) -> PETSc.Vec:
        """An approximate solution x with x.load > 0. Stops early at negative curvature.

        `rough` is a number of iterations, and a looser tolerance that suffices after so many.
        """

        def recorded(direction: PETSc.Vec) -> PETSc.Vec:
            PETSc.garbage_cleanup(load.comm)
            action = operator(direction)
            self.iterations += 1
            if direction.dot(action) > 0:
                self.secants.add(direction, action)
            return masked(action, free)

        solution, _, self.indefinite = conjugate_gradients(
            recorded,
            masked(load, free),
            self.secants.inverse(precondition, free, load.comm, within=True),
            PETSc.Vec.dot,
            lambda count: max(rtol, rough[1] * (count >= rough[0])),
        )
        return solution
