"""Krylov methods with multigrid, and the choice between them and the direct solver."""

from dataclasses import dataclass

import basix
from dolfinx import fem
from petsc4py import PETSc

from fem_inverse.distributed.memory import ranks_memory
from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.spaces import subspaces
from fem_inverse.linalg.factors import Direct, factor_bytes
from fem_inverse.linalg.multigrid import Multigrid, SchurSplit, attach_rigid_modes, has_linear_level
from fem_inverse.linalg.solvers import NESTED, Strategy, approximates
from fem_inverse.petsc.options import Options

# An inversion solves 20 to 40 times with each matrix, and a solve with a factor is far faster than
# an iteration. More ranks do not raise the limit, since multigrid gains more from them.
FACTOR_LIMIT = 6 * 2**30  # bytes; "auto" factorises up to here
_SHARE = 0.25  # of the ranks' memory, for one factor: an inversion has two, and their work space

_ROUGH = 1e-6
_KRYLOV = {"ksp_rtol": 1e-11, "ksp_max_it": 2000}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,  # drops the zeros that Dirichlet conditions leave
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_reuse_interpolation": False,  # the coefficient changes much in an inversion
}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


def strategy_for(
    space: fem.FunctionSpace,
    solver: str = "auto",
    options: Options | None = None,
    *,
    alone: bool = True,
) -> Strategy:
    """How to solve with a matrix on `space`: "direct", "iterative", or "auto" to go by size.

    A preconditioner among the user's `options` gets a Krylov method around it. Unless the space is
    `alone` in the matrix, there is no multigrid for it.
    """
    require_choice("linear solver", solver, ("auto", "direct", "iterative"))
    options = options or {}
    if options.get("pc_type") == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        raise InputError(
            "This PETSc was built without hypre. Choose pc_type = 'gamg', or install "
            "conda-forge's build."
        )
    if approximates(options):
        return Iterative(space, options) if alone else _around_blocks
    if solver == "iterative" and not alone:
        raise InputError(
            "The iterative solver needs a state of one space. For a state with several blocks, "
            "choose the direct solver, or give PETSc options."
        )
    if "pc_type" in options or not alone:
        solver = "direct"
    if solver == "auto":
        solver = "direct" if is_worth_a_factor(space) or not has_multigrid(space) else "iterative"
    if solver == "direct":
        other = alone and has_multigrid(space)
        cure = (
            "Choose the iterative solver,"
            if other
            else "Give PETSc options for an iteration, or use"
        )
        return Direct(space, cure, single=str(options.get("pc_precision")).lower() == "single")
    if not has_multigrid(space):
        raise InputError(
            "The iterative solver needs Lagrange elements: one field, or a vector with a scalar "
            f"pressure. For {space.ufl_element()}, choose the direct solver, or give PETSc options."
        )
    tuned = any("gamg" in key or "mg_levels" in key for key in options)
    return Iterative(space, hypre=_suits_hypre(space) and not tuned)


def is_worth_a_factor(space: fem.FunctionSpace) -> bool:
    """Collective."""
    return factor_bytes(space) <= min(FACTOR_LIMIT, _SHARE * ranks_memory(space.mesh.comm))


def _suits_hypre(space: fem.FunctionSpace) -> bool:
    """There BoomerAMG is set up thrice as fast as GAMG, solves as fast, and takes flat cells.

    That is on 130,000 unknowns. On cells twenty times as wide as thick it takes 13 iterations for
    GAMG's 189. In 2D and for degree 2, GAMG solves faster.
    """
    scalar = space.value_size == 1 and not space.ufl_element().is_mixed
    linear = scalar and space.ufl_element().degree == 1 and not space.ufl_element().discontinuous
    return linear and space.mesh.topology.dim == 3 and PETSc.Sys.hasExternalPackage("hypre")


def algebraic(ksp: PETSc.KSP, symmetric: bool) -> Options:
    """The strategy for a preconditioner's own solves, with a matrix like a mass or a Laplacian."""
    hypre = symmetric and PETSc.Sys.hasExternalPackage("hypre")
    cycle = {**_BOOMERAMG, "pc_hypre_boomeramg_agg_nl": 1} if hypre else gamg(symmetric)
    return {**_KRYLOV, **_krylov(symmetric, saddle_point=False), **cycle, "ksp_rtol": _ROUGH}


def _around_blocks(ksp: PETSc.KSP, symmetric: bool) -> Options:
    return {**_KRYLOV, **_krylov(symmetric=False, saddle_point=False)}


@dataclass(frozen=True)
class Iterative:
    """The strategy of CG with multigrid; MINRES for a saddle point, GMRES without symmetry.

    `chosen` are the user's options, if they name a preconditioner. With `hypre`, a symmetric matrix
    gets BoomerAMG in place of GAMG.
    """

    space: fem.FunctionSpace
    chosen: Options | None = None
    hypre: bool = False

    def __call__(self, ksp: PETSc.KSP, symmetric: bool) -> Options:
        if self.chosen is not None and not self._splits():
            return self._around_choice(ksp, symmetric)
        fields = subspaces(self.space)
        ranks = [len(field.value_shape) for field in fields]
        primary = fields[ranks.index(max(ranks))]
        options = {**_KRYLOV, **_krylov(symmetric, saddle_point=len(fields) == 2)}
        cycle = self._algebraic(symmetric, primary)
        if has_linear_level(primary):
            coarse = {"ksp_type": "preonly", **cycle}
            cycle = {"pc_type": "mg", **_smoother(symmetric), **_prefixed("mg_coarse_", coarse)}
        elif len(fields) == 1:
            attach_rigid_modes(ksp.getOperators()[1], self.space)
            return {**options, **cycle}
        nested = (
            Multigrid(self.space) if len(fields) == 1 else SchurSplit(self.space, ranks.index(1))
        )
        ksp.setAttr(NESTED, nested)
        return {**options, **_prefixed("cycle_", cycle), "pressure_pc_type": "sor"}

    def _splits(self) -> bool:
        """Whether the user's multigrid serves the vector block only: a saddle point defeats it."""
        algebraic = (self.chosen or {}).get("pc_type") in ("gamg", "hypre")
        return algebraic and self.space.ufl_element().is_mixed and has_multigrid(self.space)

    def _algebraic(self, symmetric: bool, field: fem.FunctionSpace) -> Options:
        """The options of the algebraic multigrid, with those that the user has given for it."""
        chosen = self.chosen or {}
        own = {k: v for k, v in chosen.items() if k.startswith(("pc_gamg", "pc_hypre", "mg_"))}
        if chosen.get("pc_type") != "hypre" and not (self.hypre and symmetric):
            return {**gamg(symmetric), **own}
        # Aggressive coarsening pays for linear elements in 3D, and costs iterations elsewhere.
        aggressive = field.mesh.topology.dim == 3 and field.value_size == 1
        levels = int(aggressive and not has_linear_level(field))
        return {**_BOOMERAMG, "pc_hypre_boomeramg_agg_nl": levels, **own}

    def _around_choice(self, ksp: PETSc.KSP, symmetric: bool) -> Options:
        """The user's preconditioner on the whole matrix."""
        name, single = (self.chosen or {})["pc_type"], not self.space.ufl_element().is_mixed
        multigrid = name in ("gamg", "hypre") and single and has_multigrid(self.space)
        definite = symmetric and multigrid and ksp.getOperators()[1].getDiagonal().min()[1] > 0
        options = {**_KRYLOV, **_krylov(definite, saddle_point=False), "pc_type": name}
        if not multigrid:
            return options
        if name == "gamg":
            attach_rigid_modes(ksp.getOperators()[1], self.space)
        return {**options, **self._algebraic(symmetric, self.space)}


def gamg(symmetric: bool) -> Options:
    return {**_GAMG, **_smoother(symmetric)}


def _krylov(symmetric: bool, saddle_point: bool) -> Options:
    """The symmetric methods measure in the norm of the preconditioner, which has no units."""
    if not symmetric:
        return {"ksp_type": "gmres", "ksp_gmres_restart": 200}
    if saddle_point:
        return {"ksp_type": "minres"}
    return {"ksp_type": "cg", "ksp_norm_type": "natural"}


def _smoother(symmetric: bool) -> Options:
    options = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"}
    if not symmetric:
        options |= {"ksp_max_it": 1, "pc_type": "bjacobi"}
    return _prefixed("mg_levels_", options)


def _prefixed(prefix: str, options: Options) -> Options:
    return {prefix + key: value for key, value in options.items()}


def has_multigrid(space: fem.FunctionSpace) -> bool:
    elements = [field.ufl_element() for field in subspaces(space)]
    shapes = sorted(element.reference_value_shape for element in elements)
    lagrange = all(
        not element.is_mixed
        and not element.is_symmetric
        and element.element_family == basix.ElementFamily.P
        for element in elements
    )
    single = not space.ufl_element().is_mixed
    return lagrange and (single or shapes == [(), (space.mesh.geometry.dim,)])
