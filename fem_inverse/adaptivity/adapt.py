"""`adapt`: from a model, an objective and a goal to the best control and the goal's error."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike

from fem_inverse import interrupts
from fem_inverse.adaptivity.controls import control_forms
from fem_inverse.adaptivity.estimator import Estimator
from fem_inverse.adaptivity.fit_errors import SHARE, FitEstimator
from fem_inverse.adaptivity.forms import KKTForms
from fem_inverse.adaptivity.history import Iteration
from fem_inverse.adaptivity.kkt import DiscreteKKT, KKTPoint
from fem_inverse.adaptivity.loop import ALGORITHMS, AdaptiveLoop, Settings
from fem_inverse.adaptivity.misfit import Misfit
from fem_inverse.adaptivity.problem import Controls, controls, flattened
from fem_inverse.adaptivity.refined_mesh import RefinedMesh
from fem_inverse.adaptivity.restart import Restart
from fem_inverse.adaptivity.result import Adaptation, conclude
from fem_inverse.control.integrals import Functional, is_data
from fem_inverse.doubts import doubting
from fem_inverse.errors import (
    InputError,
    either,
    optional_number,
    require_choice,
    require_count,
    require_number,
)
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.spaces import new_vector
from fem_inverse.identification.data import PointData
from fem_inverse.io.checkpoints import Checkpoint, CheckpointLike
from fem_inverse.multilevel.refinement import require_refinable
from fem_inverse.pde.model import Model
from fem_inverse.progress import in_progress
from fem_inverse.threads import limit_threads


@in_progress
@doubting
def adapt(
    model: Model,
    objective: Functional | PointData | None = None,
    goal: Functional | None = None,
    *,
    initial: FieldLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tolerance: float | None = None,
    method: str | None = None,
    weights: str = "auto",
    geometry: str | Sequence[str] | None = None,
    marking: float = 0.5,
    damping: float = 1.0,
    balance: float = 0.1,
    kkt_tolerance: float | None = None,
    max_step: ArrayLike | None = None,
    alternate: Sequence[Sequence[int]] | None = None,
    max_refinements: int | None = None,
    max_unknowns: int = 1_000_000,
    max_iterations: int | None = None,
    callback: Callable[[Iteration], bool | None] | None = None,
    checkpoint: CheckpointLike = None,
    algorithm: str = "fully-adaptive",
) -> Adaptation:
    """Minimise an objective over a few controls, and refine the mesh until a goal is accurate.

    Collective, with the same arguments. A run that reaches a limit returns its last iterate with
    the estimate and the reason. The model itself is not changed.

    Parameters
    ----------
    model : Model
        Its numbers are the controls q, and its mesh is the first one.
    objective, goal : callable
        Of (u, q), or of u. Each returns a scalar form, a scalar expression in q alone, or a tuple
        of such terms. The goal is the objective by default. Without an objective nothing is
        optimised, and the parameter, which may then be a field, stays at `initial`.
        The objective may also be `PointData`. The goal is then by default each fitted number.
    initial, lower, upper
        The start and the bounds of the controls. Equal bounds hold one fixed. Named controls take
        mappings by name, as does `max_step`.
    tolerance : float
        The error in the goal to reach. Without it, the run makes `max_refinements`; but a fit
        goes on until the error of each number is a tenth of its standard error.
    method : "fully-adaptive", "mesh-adaptive" or "global"
        The first, and default, refines once the iteration's error is below `balance` times the
        mesh's. The others let Newton's method converge on each mesh, and the last refines every
        cell. `algorithm` is another name for it.
    weights : "auto", "bubble", "enriched" or "patch"
        How the fields' errors are approximated. By default by a solve of one degree higher, or for
        degree 1 by bubbles, as long as the goal moves as they foretell.
    geometry : str or list of str
        Formulas that are zero on curved boundaries or interfaces. New vertices are moved there. By
        default a mesh from a .geo script follows that. With [] the edges stay straight.
    marking : float
        The fraction of the error whose cells are refined.
    damping : float
        The length of a Newton step.
    kkt_tolerance : float
        The Euclidean residual at which Newton's method has converged. By default it goes on to a
        relative error of 1e-11.
    max_step
        The longest step of each control. By default a tenth of the distance between its bounds.
    alternate : sequence of sequences of int
        Groups of controls to optimise in turn, in place of all at once.
    max_iterations : int
        Of Newton steps on all meshes together: 500, or 5000 when alternating.
    callback : callable
        Gets each row of the history. Returning True ends the run.
    checkpoint : path
        A file that keeps the run's progress. If it exists, the run goes on from it.
    """
    began = perf_counter()
    limit_threads()
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}.")
    model.require_steady("adapt")
    method = either("method", method, "algorithm", algorithm, ALGORITHMS[0])
    require_choice("method", method, ALGORITHMS)
    fit = is_data(objective) and goal is None
    if tolerance is None and max_refinements is None and not fit:
        raise InputError("Give a tolerance for the error in the goal, or max_refinements.")
    usual_limit = 500 if alternate is None else 5000
    settings = Settings(
        method,
        optional_number("tolerance", tolerance),
        _fraction("marking", marking),
        _fraction("damping", damping),
        require_number("balance", balance, zero=True),
        optional_number("kkt_tolerance", kkt_tolerance),
        None if max_refinements is None else require_count("max_refinements", max_refinements),
        require_count("max_unknowns", max_unknowns, least=1),
        require_count(
            "max_iterations", usual_limit if max_iterations is None else max_iterations, least=1
        ),
        callback,
    )
    written = control_forms(model, objective, goal, initial)
    if written.count:
        given = {"initial": initial, "lower": lower, "upper": upper, "max_step": max_step}
        flat = {name: flattened(model, name, value) for name, value in given.items()}
        limits = controls(written.count, alternate=alternate, **flat)
    elif any(option is not None for option in (lower, upper, max_step, alternate)):
        raise InputError(
            "Bounds and steps are for controls, and without an objective there are none."
        )
    else:
        limits = controls(0, [], None, None, None, None)
    require_refinable(model.mesh)

    forms = KKTForms(written)
    if fit and isinstance(misfit := written.at_points[0], Misfit):
        judged = misfit.has_noise or misfit.freedom(limits.lower < limits.upper) > 0
        if tolerance is None and max_refinements is None and not judged:
            raise InputError(
                "There are too few data to tell their noise, and so no standard errors to refine "
                "for. Give the data their noise, or give a tolerance for the error in the numbers."
            )
        relative = judged and tolerance is None
        settings = replace(settings, tolerance=SHARE) if relative else settings
        estimator: Estimator = FitEstimator(forms, weights, limits, relative=relative)
    else:
        estimator = Estimator(forms, weights)
    point = _first_point(forms, RefinedMesh.first(written, geometry), limits, estimator.weights)
    loop = AdaptiveLoop(point, limits, estimator, settings, Restart(Checkpoint.of(checkpoint)))
    with interrupts.deferred():
        converged, reason = loop.run()
        loop.restart.save(now=not converged)
    return conclude(loop, converged, reason, setup=loop.began - began)


def _first_point(
    forms: KKTForms, refined_mesh: RefinedMesh, limits: Controls, weights: str
) -> KKTPoint:
    """State and adjoint, solved for the initial control."""
    model = forms.control_forms.model
    guess = model.states.present(model.initial_state)
    if weights == "patch":  # The cells of the user's mesh are the first patches.
        refined_mesh = refined_mesh.refined(None)
        assert refined_mesh.refinement is not None
        guess = refined_mesh.refinement.function(guess)
    kkt = DiscreteKKT(forms, refined_mesh)
    return kkt.with_adjoint(kkt.solve_state(limits.initial, new_vector(kkt.space, guess.x.array)))


def _fraction(name: str, value: Any) -> float:
    if require_number(name, value) > 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}.")
    return float(value)
