"""Truncated conjugate gradients that learn from one system for the next."""

from petsc4py import PETSc

from fem_inverse.arrays import Mask
from fem_inverse.optimize.secants import Secants
from fem_inverse.petsc.algebra import Operator, masked


class RecyclingCG:
    """Solves a sequence of similar symmetric systems on the free entries of a vector.

    A Hessian action costs PDE solves, and vector work is cheap beside it. So the actions of
    earlier solves are kept, and improve the preconditioner of later ones by BFGS updates
    (Morales and Nocedal, 2000). PETSc's CG does not hand those out.
    """

    def __init__(self, memory: int = 100, max_iterations: int = 300) -> None:
        self.secants, self.max_iterations = Secants(memory), max_iterations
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
        improved = self.secants.inverse(precondition, free, load.comm)
        solution, residual = 0.0 * load, masked(load, free)
        direction = improved(residual)
        size = first = residual.dot(direction)
        self.indefinite = False
        for count in range(self.max_iterations):
            if size <= max(rtol, rough[1] * (count >= rough[0])) ** 2 * first:
                break
            action = operator(direction)
            self.iterations += 1
            curvature = direction.dot(action)
            if not curvature > 0:
                self.indefinite = True
                return solution if count else direction
            self.secants.add(direction, action)
            solution.axpy(size / curvature, direction)
            residual.axpy(-size / curvature, masked(action, free))
            smoothed = improved(residual)
            size, before = residual.dot(smoothed), size
            direction.aypx(size / before, smoothed)
            PETSc.garbage_cleanup(load.comm)
        return solution
