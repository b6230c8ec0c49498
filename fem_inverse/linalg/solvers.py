"""The one wrapper of PETSc's linear solvers: reusable, and loud when it fails."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError, last_line
from fem_inverse.parallel import global_any, global_sum
from fem_inverse.petsc.algebra import as_vector, dense_matrix, times, transpose_times
from fem_inverse.petsc.options import (
    Options,
    apply_options,
    raising_from_callbacks,
    reason_name,
    report_unused,
)

Strategy = Callable[[PETSc.KSP, bool], Options]
"""Prepares a KSP, given whether its matrix is symmetric, and returns default options for it."""

NESTED = "nested"
"""Under this attribute of the KSP a strategy may leave what builds its PC for each new matrix."""

_SINGULAR = (
    "The linear system is singular, or nearly so. Check that the boundary conditions determine "
    "the state (a body must be held against every rigid motion) and that no coefficient is zero. "
    "For a state or a pressure that is meant to float, give the Model its nullspace."
)
ACCEPTED_RESIDUAL = 1e-5  # relative, with scaled rows; a singular system leaves far more
_FACTORIZATIONS = ("lu", "cholesky", "qr", "svd", "redundant")
_SPARE_ROOM = 50, 400, 3000, 25_000, 200_000  # per cent, which MUMPS is given in turn
_REFINEMENT = {"ksp_type": "fgmres", "ksp_rtol": 1e-12, "ksp_atol": 0.0, "ksp_max_it": 200}
_CHOLMOD = {
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_final_ll": True,  # since its LDL' would take an indefinite matrix without pivots
    "mat_cholmod_final_asis": False,  # or PETSc does not read the line above
    "mat_cholmod_print": 0,
}
# A factor without supernodes takes longer to make, unless it is thin, but solves twice as fast. So
# after one has served so many solves, the next goes without them up to this many flops an entry.
_MANY_SOLVES, _THIN = 100, {"mat_cholmod_supernodal_switch": 300}


def approximates(options: Options) -> bool:
    """Whether these options choose a preconditioner that is no exact factorisation."""
    return str(options.get("pc_type", "lu")).lower() not in _FACTORIZATIONS


def direct(ksp: PETSc.KSP, symmetric: bool) -> Options:
    """MUMPS, which keeps its ordering from one factorisation to the next.

    A `LinearSolver` tries CHOLMOD in its place, where that may do.
    """
    # PORD fills least here and is quick to compute. But it can abort on a small, full matrix, and
    # takes quadratic time on one that falls apart, as a discontinuous space's mass matrix does.
    matrix = ksp.getOperators()[0]
    ordering = 4 if matrix.size[0] > 5000 and not _falls_apart(matrix) else 2
    return {
        "mat_mumps_icntl_7": ordering,
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": _SPARE_ROOM[0],  # for the pivots of a saddle point
    }


def _falls_apart(matrix: PETSc.Mat) -> bool:
    starts, columns = matrix.getDiagonalBlock().getRowIJ()
    rows = len(starts) - 1
    pieces = 0
    if 0 < len(columns) <= 32 * rows:  # more than that are no small blocks
        graph = csr_array((np.ones(len(columns)), columns, starts), (rows, rows))
        pieces = connected_components(graph, connection="strong", return_labels=False)
    return global_any(matrix.comm.tompi4py(), pieces > 1000)


class LinearSolver:
    """Solves with a matrix and with its transpose, from one factorisation. Collective.

    Call `update` after each change of the matrix. `options` are PETSc's, without a prefix, and
    override those of the strategy.
    """

    expected_solves = 0
    """How many each factor will serve, if the owner knows."""

    def __init__(
        self, matrix: PETSc.Mat, strategy: Strategy = direct, options: Options | None = None
    ) -> None:
        self.matrix = matrix
        self.comm = matrix.comm.tompi4py()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.symmetric = True
        self.solves = self.factorizations = self.iterations = self._solves_before = 0
        self._strategy, self._options = strategy, dict(options or {})
        self._fingerprint: PETSc.Vec | None = None
        self._configured = self._regular = self._cholmod = self._busy = self._single = False
        chosen = ("pc_factor_", "mat_mumps_", "pc_precision")
        self._cholmod_allowed = (
            self.comm.size == 1
            and PETSc.Sys.hasExternalPackage("cholmod")
            and not any(key.startswith(chosen) for key in self._options)
        )
        self._room, self._unchecked = 0, self._options
        self._transposed: LinearSolver | None = None
        random = np.random.default_rng(self.comm.rank)
        self._probes = matrix.createVecs()
        for probe in self._probes:
            probe.array[:] = random.uniform(-1, 1, probe.local_size)
        self.update()

    @property
    def is_direct(self) -> bool:
        return bool(self.ksp.getType() == "preonly")

    @property
    def has_factor(self) -> bool:
        """Whether the next solve will use the factor that it has."""
        return self._ready and self._configured and self.is_direct

    @property
    def takes_communicators(self) -> bool:
        """Whether it holds some of its own, as MUMPS and hypre do."""
        return not self._cholmod

    def update(self) -> None:
        """Take in the present entries of the matrix. The next solve factorises, if they changed."""
        first, second = (times(self.matrix, probe) for probe in self._probes)
        if global_any(self.comm, ~np.isfinite(first.array_r)):
            self._fingerprint = None
            raise SolveError("The matrix is not finite: the weak form gives NaN or infinity here.")
        if self._fingerprint is not None and self._fingerprint.equal(first):
            return
        self._fingerprint, self._ready, self._transposed = None, False, None

        size = abs(first.array_r) + abs(second.array_r) + abs(self.matrix.getDiagonal().array_r)
        self.row_scale = np.sqrt(np.where(size > 0, size, 1.0))
        skew = first - transpose_times(self.matrix, self._probes[0])
        if self.symmetric and global_any(self.comm, abs(skew.array_r) > 1e-10 * size):
            self.symmetric = self._configured = False
        self._fingerprint = first  # last, so that Ctrl-C leaves nothing half taken in

    def try_single(self, wanted: bool) -> bool:
        """Factorise in single precision now if that is wanted and gains, and tell whether it did.

        Solves then keep only a few digits, and nothing checks that the matrix is regular.
        """
        definite = self.symmetric and self.matrix.getDiagonal().min()[1] > 0
        wanted = wanted and not (self._cholmod_allowed and definite)  # CHOLMOD is as fast
        if wanted != self._single:
            self._single, self._ready, self._configured = wanted, False, False
        if wanted:
            try:
                self._set_up()
            except SolveError:
                return self.try_single(False)
        return wanted

    def _set_up(self) -> None:
        if self._ready:
            return
        try:
            self._factorize()
        except SolveError:
            if not self._cholmod:
                raise
            self._cholmod_allowed = self._configured = False  # the matrix is not definite
            self._factorize()

    def _configure(self) -> None:
        self.ksp.destroy()
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOperators(self.matrix)
        options = {**self._strategy(self.ksp, self.symmetric), **self._options}
        if self._room:
            options["mat_mumps_icntl_14"] = self._room
        if str(options.get("pc_precision")).lower() == "single" and "ksp_type" not in self._options:
            options = options | _REFINEMENT | self._options
        if self._single:
            options["pc_precision"] = "single"
        if self.ksp.getAttr(NESTED):  # the strategy has built on the user's choice
            options.pop("pc_type", None)
        self._cholmod = (
            self._cholmod_allowed
            and options.get("pc_type") == "cholesky"
            and self.matrix.getDiagonal().min()[1] > 0
        )
        if self._cholmod:
            options = (_THIN if self._busy else {}) | options | _CHOLMOD
        self._keys = apply_options(self.ksp, options, owner=self)

    def _factorize(self) -> None:
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        served, self._solves_before = self.solves - self._solves_before, self.solves
        busy = self._cholmod and served > _MANY_SOLVES / (4 if self._busy else 1)
        busy = self.expected_solves > _MANY_SOLVES if self.expected_solves else busy
        self._busy, self._configured = busy, self._configured and busy == self._busy
        if self._configured:
            self.ksp.setOperators(self.matrix)
        else:
            self._configure()
        self._configured = False  # and stays so, if the set-up is cut short
        self.ksp.pc.setReusePreconditioner(False)
        self._require_definite_diagonal()
        try:
            with raising_from_callbacks():
                if nested := self.ksp.getAttr(NESTED):
                    nested.update(self.ksp.pc, self.matrix, self.ksp.getOptionsPrefix())
                self.ksp.setUp()
        except PETSc.Error as error:
            raise SolveError(f"The linear solver cannot be set up: {last_line(error)}") from error
        if self._cholmod and self.ksp.pc.getFailedReason():
            raise SolveError(_SINGULAR)
        if self._lacks_room():
            return self._factorize()
        self.ksp.pc.setReusePreconditioner(True)  # until `update` sees other entries
        self.factorizations += 1
        self._configured = self._ready = True
        if not (self._regular or self._single):
            self._check_regularity()
        report_unused(self.matrix.comm, self._keys, self._unchecked)
        self._unchecked = {}
        return None

    def _require_definite_diagonal(self) -> None:
        """BoomerAMG skips a row without a diagonal, and CG would then not see its residual."""
        if (self.ksp.getType(), self.ksp.pc.getType()) == ("cg", "hypre"):
            diagonal = self.matrix.getDiagonal()
            if diagonal.min()[1] <= 0 <= diagonal.max()[1]:
                raise SolveError(
                    "The system is indefinite or singular: its diagonal vanishes or changes sign. "
                    "Check that no coefficient is zero, or choose the direct solver."
                )

    def _lacks_room(self) -> bool:
        """Whether MUMPS has put off more pivots than it had room for, and can be given more."""
        if self.ksp.pc.getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return False
        had = self._room or int(self._options.get("mat_mumps_icntl_14", _SPARE_ROOM[0]))
        self._room = next((room for room in _SPARE_ROOM if room > had), had)
        return self._room > had

    def arbitrary_load(self) -> PETSc.Vec:
        return as_vector(self.row_scale * (1.0 + self._probes[0].array_r), self._probes[0])

    def _check_regularity(self) -> None:
        """A singular matrix may factorise, and suit some loads, but not an arbitrary one."""
        load = self.arbitrary_load()
        counts, defect = (self.solves, self.iterations), load.copy()
        try:
            # An iteration stops by a norm of its own, so it gets its defect back a few times.
            for _ in range(1 if self.is_direct else 4):
                defect -= times(self.matrix, self.solve(defect))
                if self._negligible(defect, load):
                    self._regular = True
                    return
            if self.is_direct and approximates(self._options):
                raise SolveError(
                    f"One application of pc_type = '{self._options['pc_type']}' does not solve the "
                    "system. Remove ksp_type = 'preonly'."
                )
            raise SolveError(_SINGULAR)
        finally:
            self._ready = self._regular
            self.solves, self.iterations = counts

    def _negligible(self, defect: PETSc.Vec, load: PETSc.Vec) -> bool:
        left, given = (
            global_sum(self.comm, (v.array_r / self.row_scale) ** 2) for v in (defect, load)
        )
        return left <= ACCEPTED_RESIDUAL**2 * given

    def solve(self, load: PETSc.Vec, *, transpose: bool = False, verify: bool = False) -> PETSc.Vec:
        """The solution, as a new vector. `verify` checks its residual too."""
        self._set_up()
        if transpose and not self.symmetric and self.ksp.pc.getType() == "hypre":
            return self._solve_with_transposed_copy(load)
        with raising_from_callbacks():
            solution = self._apply(load, transpose and not self.symmetric)
        self.solves += 1
        self.iterations += self.ksp.getIterationNumber()
        self._check(solution.array_r)
        if verify and self.is_direct:
            defect = (transpose_times if transpose else times)(self.matrix, solution) - load
            if not self._negligible(defect, load):
                raise SolveError(_SINGULAR)
        return solution

    def _apply(self, load: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        solution = as_vector(0.0, load)
        if transpose:
            self.ksp.solveTranspose(load, solution)
        elif self.ksp.getType() == "minres":  # which takes a large solution for a converged one
            self.ksp.pc.apply(load, solution)
            size = float(np.sqrt(abs(load.dot(solution)))) or 1.0
            self.ksp.solve(load / size, solution)
            solution.scale(size)
        else:
            self.ksp.solve(load, solution)
        return solution

    def _solve_with_transposed_copy(self, load: PETSc.Vec) -> PETSc.Vec:
        """BoomerAMG's transposed cycle lacks most of its smoothers, and converges badly."""
        if self._transposed is None:
            copy = self.matrix.transpose(PETSc.Mat())
            self._transposed = LinearSolver(copy, self._strategy, self._options)
        solution = self._transposed.solve(load)
        self.solves += 1
        self.iterations += self._transposed.ksp.getIterationNumber()
        return solution

    def solve_many(self, loads: PETSc.Mat) -> PETSc.Mat:
        """The solutions for the columns of a dense matrix, as a new dense matrix."""
        return dense_matrix(self.solve_columns(loads.getDenseArray(readonly=True)), self.comm)

    def solve_columns(self, loads: Array, *, transpose: bool = False) -> Array:
        """This rank's rows of the solutions, from its rows of several loads."""
        self._set_up()
        solutions = np.empty(loads.shape, order="F")
        if loads.shape[1] == 1 or not self.is_direct or (transpose and not self.symmetric):
            load = self._probes[0].duplicate()
            for column, given in zip(solutions.T, loads.T, strict=True):
                load.array[:] = given
                column[:] = self.solve(load, transpose=transpose).array_r
            return solutions
        block = dense_matrix(loads, self.comm)
        self.ksp.matSolve(block, found := block.duplicate())
        solutions[:] = found.getDenseArray(readonly=True)
        for matrix in block, found:
            matrix.destroy()
        self.solves += loads.shape[1]
        self._check(solutions)
        return solutions

    def _check(self, solution: Any) -> None:
        code = self.ksp.getConvergedReason()
        if not global_any(self.comm, code < 0 or not np.isfinite(solution).all()):
            return
        if not self.is_direct:
            name = reason_name(PETSc.KSP.ConvergedReason, code)
            fault = "is indefinite or singular" if "INDEFINITE" in name else "may be singular"
            raise SolveError(
                f"The iterative solver failed ({name}) after {self.ksp.getIterationNumber()} "
                f"iterations. The system {fault}: choose the direct solver, or check that the "
                "boundary conditions determine the state."
            )
        self._ready = self._configured = False
        if self.ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            raise SolveError(
                "The direct solver ran out of memory. Use more ranks, or the iterative solver."
            )
        raise SolveError(_SINGULAR)
