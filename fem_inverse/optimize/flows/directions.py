"""The directions that flows follow: the gradient's, Newton's, and their blend."""

from petsc4py import PETSc

from fem_inverse.arrays import Mask
from fem_inverse.errors import InputError, optional_number, require_choice
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.optimize.krylov import RecyclingCG
from fem_inverse.optimize.protocol import Point
from fem_inverse.optimize.spectrum import ENDS, Geometry

DIRECTIONS = ("gradient", "newton", "blended")


def far_apart(a: Point, b: Point) -> bool:
    """Whether what is known of the Hessian at one point is of little use at the other."""
    return bool((a.m - b.m).norm() > 0.1 * b.m.norm())


class Direction:
    """The field D = -w H^-1 g - (1 - w) g on the free entries, where w is the `weight`.

    `accuracy` is the relative residual to which Newton's direction is solved.
    """

    def __init__(
        self,
        kind: str,
        geometry: Geometry,
        bounds: Bounds,
        threshold: float | None = None,
        eigenvalue: str = "smallest",
    ) -> None:
        require_choice("direction", kind, DIRECTIONS)
        require_choice("eigenvalue", eigenvalue, ENDS)
        if kind != "blended" and (threshold is not None or eigenvalue != "smallest"):
            raise InputError(
                "The options threshold and eigenvalue belong to the blended direction, not to "
                f"'{kind}'. Leave them out, or choose the blend."
            )
        self.kind, self.geometry, self.bounds = kind, geometry, bounds
        self.threshold, self.end = optional_number("threshold", threshold), eigenvalue
        self.cg, self.accuracy = RecyclingCG(), 1e-9
        self._learnt_at: Point | None = None
        self._mode: PETSc.Vec | None = None
        self._weighed: tuple[Point, float] | None = None

    def __call__(self, point: Point) -> PETSc.Vec:
        weight, free = self.weight(point), self.free(point)
        direction = 0.0 * point.m
        if weight > 0:
            direction.axpy(weight, self._newton(point, free))
        if weight < 1:
            direction.axpy(weight - 1, self.geometry.gradient(point, point.derivative, free))
        return direction

    def free(self, point: Point) -> Mask:
        return self.bounds.free(point.m, point.derivative)

    def weight(self, point: Point) -> float:
        """Newton's share, which rises from 0 to 1 between `threshold` and 1000 times that."""
        if self.kind != "blended":
            return float(self.kind == "newton")
        if self._weighed is None or self._weighed[0] is not point:
            free = self.free(point)
            if self.threshold is None:
                largest = self.geometry.eigenpair(point, "largest", free)[0]
                self.threshold = 1e-6 * (abs(largest) or 1.0)
            value, mode = self.geometry.eigenpair(point, self.end, free, guess=self._mode)
            self._mode = mode if value else None
            self._weighed = point, min(max((value / self.threshold - 1) / 999, 0.0), 1.0)
        return self._weighed[1]

    def decay(self, point: Point, end: str) -> float:
        """The smallest or largest rate at which the flow m' = D damps an error near a point."""
        if (weight := self.weight(point)) == 1:
            return 1.0
        value = self.geometry.eigenpair(point, end, self.free(point))[0]
        return weight + (1 - weight) * abs(value) or 1.0

    def decay_along(self, before: Point, point: Point) -> float | None:
        """That rate along a step, from the change of the derivative; None if it is not convex."""
        if (weight := self.weight(point)) == 1:
            return 1.0
        change = point.derivative - before.derivative
        curvature = change.dot(point.m - before.m)
        size = change.dot(self.geometry.gradient(point, change, self.free(point)))
        return weight + (1 - weight) * size / curvature if curvature > 0 and size > 0 else None

    def _newton(self, point: Point, free: Mask) -> PETSc.Vec:
        if self._learnt_at is None or far_apart(point, self._learnt_at):
            self._learnt_at = point
            self.cg.secants.clear()
        system = -point.derivative, point.precondition, free, self.accuracy
        step = self.cg.solve(self.geometry.curvature(point), *system)
        if self.cg.indefinite and self.geometry.hessian == "full":
            self.cg.secants.clear()
            step = self.cg.solve(point.gauss_newton, *system)
        return step
