"""Whether the state that warm starts have led to is the one that a plain solve finds."""

from petsc4py import PETSc

from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError
from fem_inverse.pde.model import Model
from fem_inverse.pde.polish import Fields

_APART = 1e-3  # of a component; far above the tolerance of any solve


def is_from_rest(model: Model, parameter: PETSc.Vec, state: PETSc.Vec) -> bool:
    """Whether a solve without a warm start finds this state. Collective."""
    if model.run or model.operators.linear_in_state:  # a run always starts from its initial state
        return True
    try:
        other = model.at(parameter).state
    except SolveError:
        return False
    norms = Fields(model.constraints.spaces).norms
    sizes = norms(state) + norms(other)
    return bool((norms(other - state) <= _APART * sizes + 1e-9 * sizes.max()).all())


def doubt_equilibrium(model: Model, where: str = "") -> None:
    doubt(
        model.comm,
        "The final state%s is another equilibrium than the one that a solve from rest finds, if "
        "that finds any. The model has several, as after buckling, and the answer may be wrong. "
        "Start nearer to the answer, or choose the branch with initial_state.",
        where,
    )
