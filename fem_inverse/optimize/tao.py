"""PETSc's TAO solvers on an objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import last_line
from fem_inverse.optimize.line_search import attempt
from fem_inverse.optimize.progress import Progress
from fem_inverse.optimize.protocol import Minimum, Point, restrained_hessian
from fem_inverse.petsc.algebra import as_vector
from fem_inverse.petsc.options import (
    apply_options,
    raising_from_callbacks,
    reason_name,
    report_unused,
)


def tao(
    progress: Progress,
    start: PETSc.Vec,
    *,
    hessian: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
) -> Minimum:
    """Minimise by TAO: its bounded Newton line search, unless `petsc_options` give a tao_type.

    The objective's preconditioner and the stopping test of the other optimisers are used.
    """
    bridge = _Bridge(progress, progress.start(start), full=hessian == "full")
    x = bridge.here.m / bridge.length
    matrix = PETSc.Mat().createPython((x.sizes, x.sizes), bridge, comm=x.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setUp()

    solver = PETSc.TAO().create(x.comm)
    solver.setSolution(x)
    solver.setObjectiveGradient(bridge.evaluate, x.duplicate())
    solver.setHessian(bridge.linearize, matrix)
    sides, far = (side / bridge.length for side in progress.bounds.arrays), PETSc.INFINITY
    solver.setVariableBounds([as_vector(np.clip(side, -far, far), x) for side in sides])
    defaults = {
        "tao_type": "bnls",
        "tao_bnk_init_type": "direction",
        "tao_bnk_as_type": "none",
        "tao_bnk_ksp_type": "groppcg",  # plain CG would be confined to a trust region
        "tao_bnk_ksp_norm_type": "natural",
        "tao_bnk_ksp_rtol": 0.02,
        "tao_bnk_ksp_max_it": 300,
        "tao_gatol": 0.0,
        "tao_grtol": 0.0,
        "tao_max_it": 10**9,
        "tao_max_funcs": 10**9,
    }
    keys = apply_options(solver, {**defaults, **(petsc_options or {})}, owner=bridge)
    solver.setConvergenceTest(bridge.test)
    if (ksp := solver.getKSP()) and not any("pc_type" in key for key in petsc_options or {}):
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(bridge)
    try:
        with raising_from_callbacks():
            solver.solve()
    except PETSc.Error as error:
        if not progress.history:
            raise
        return progress.end(f"TAO gave up ({last_line(error)})")
    if len(progress.history) > 1:
        report_unused(x.comm, keys, petsc_options or {})
    name = reason_name(PETSc.TAO.ConvergedReason, solver.getConvergedReason())
    solver.destroy()
    return bridge.result or progress.end(f"TAO stopped with {name}")


class _Bridge:
    """The objective as TAO's callbacks, scaled to order one since TAO has absolute thresholds."""

    def __init__(self, progress: Progress, start: Point, *, full: bool) -> None:
        self.progress, self.full = progress, full
        self.here = self.latest = start
        self.length = start.m.norm(PETSc.NormType.INFINITY) or 1.0
        self.height = abs(float(start.value)) or 1.0
        self.free: PETSc.IS | None = None
        self.result: Minimum | None = None
        self._x, self._inner, self._shift = start.m / self.length, 0, 0.0

    def _at(self, x: PETSc.Vec) -> Point | None:
        if not self._x.equal(x):
            m, (lower, upper) = self.length * x, self.progress.bounds.arrays
            # What TAO holds on a bound must be on it after scaling too.
            m.array[:] = np.where(x.array_r <= lower / self.length, lower, m.array_r)
            m.array[:] = np.where(x.array_r >= upper / self.length, upper, m.array_r)
            point = attempt(self.progress.objective, m, self.here)
            if point is None:
                return None
            self.latest, self._x = point, x.copy()
        return self.latest

    def evaluate(self, solver: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        point = self._at(x)
        if point is None:
            gradient.zeroEntries()
            return 1e3 + abs(self.here.value) / self.height  # uphill, so TAO steps back
        (self.length / self.height * point.derivative).copy(gradient)
        return point.value / self.height

    def test(self, solver: PETSc.TAO) -> None:
        self.here = self._at(solver.getSolution()) or self.here
        step = float(bool(self.progress.history))
        self.result, self._inner = self.progress.record(self.here, step, self._inner), 0
        if self.result is not None:
            solver.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def linearize(self, solver: PETSc.TAO, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        self.here, self.free, self._shift = self._at(x) or self.here, None, 0.0
        matrix.assemble()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operator = restrained_hessian(self.here) if self.full else self.here.gauss_newton
        self._inner += 1
        self.restrict(self.length**2 / self.height * operator(self.extend(x)), y)
        y.axpy(self._shift, x)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.restrict(self.height / self.length**2 * self.here.precondition(self.extend(x)), y)

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        self._shift += amount

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, *_: Any) -> PETSc.Mat:
        """The Hessian on the free entries. Noting them here lets the preconditioner follow."""
        self.free = rows.getIndices() - matrix.getOwnershipRange()[0]
        part = PETSc.Mat().createPython((rows.sizes, rows.sizes), self, comm=matrix.comm)
        part.setUp()
        return part

    def extend(self, x: PETSc.Vec) -> PETSc.Vec:
        whole = 0.0 * self.here.m
        whole.array[... if x.size == whole.size else self.free] = x.array_r
        return whole

    def restrict(self, whole: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = whole.array_r[... if out.size == whole.size else self.free]
