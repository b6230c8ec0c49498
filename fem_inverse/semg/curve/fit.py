"""The curved path of a motor unit with a known source, by the method of Sproll and Schiela."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice, require_count, require_number
from fem_inverse.semg.curve.augmented_lagrangian import ConstrainedMinimum, augmented_lagrangian
from fem_inverse.semg.curve.hermite import Hermite, UnitSpeed, coefficients, matrix, vector
from fem_inverse.semg.curve.kronrod import Wave
from fem_inverse.semg.curve.misfit import AdaptiveObjective, CurvePoint, FixedObjective, Problem
from fem_inverse.semg.curve.protocol import gather_matrix
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.fit import CAVEAT, PARTS, Fit
from fem_inverse.semg.forward.responses import Responses
from fem_inverse.semg.forward.table import OutsideMuscle
from fem_inverse.semg.observed import Observed
from fem_inverse.semg.source import PANELS, Source
from fem_inverse.standard_errors import StandardErrors

_ORDERS = {"gauss-newton": 1, "full": 2}


def fit_curve(
    responses: Responses,
    observed: Observed,
    source: Source,
    initial: Fibre,
    half_length: float,
    *,
    max_iterations: int = 500,
    quadrature: str = "fixed",
    multipliers: str = "simple",
    hessian: str = "gauss-newton",
    elements: int = 19,
    alpha1: float = 1e-6,
    alpha2: float = 1e-5,
    tolerance: float = 1e-4,
    max_penalty: float = 1e8,
    max_intervals: int = 300,
) -> Fit:
    """Fit a curve of constant speed, with its junction in the middle. Does not communicate.

    Parameters
    ----------
    initial : Fibre
        The first guess, which is cut or continued to `half_length` on either side.
    quadrature : "fixed" or "adaptive"
    multipliers : "simple" or "least-squares"
    hessian : "gauss-newton" or "full"
    elements : int
        Of the cubic Hermite curve.
    alpha1, alpha2 : float
        The weights of the distance from the first guess, and of the curvature.
    tolerance : float
        For the H1 norm of the squared relative speed less 1.
    max_penalty : float
    max_intervals : int
        Of the adaptive quadrature.
    """
    require_choice("quadrature", quadrature, ("fixed", "adaptive"))
    require_count("max_intervals", max_intervals, least=2)
    problem = curve_problem(
        responses, observed, source, initial, half_length, hessian, elements, alpha1, alpha2
    )
    objective = (
        FixedObjective(problem)
        if quadrature == "fixed"
        else AdaptiveObjective(problem, max_intervals)
    )
    speed, start = UnitSpeed(problem.space), vector(problem.reference)
    try:
        objective.at(start, np.inf)
    except OutsideMuscle as error:
        raise InputError(f"The first guess does not fit. {error} Move or shorten it.") from None
    minimum = augmented_lagrangian(
        objective,
        speed,
        start,
        multipliers=multipliers,
        multiplier_metric=matrix(problem.space.product(0, 1)),
        tolerance=tolerance,
        max_penalty=max_penalty,
        max_iterations=max_iterations,
    )
    return _fit(minimum, speed, responses.limb)


def curve_problem(
    responses: Responses,
    observed: Observed,
    source: Source,
    initial: Fibre,
    half_length: float,
    hessian: str = "gauss-newton",
    elements: int = 19,
    alpha1: float = 1e-6,
    alpha2: float = 1e-5,
) -> Problem:
    """The checked problem, whose reference is the Hermite curve nearest to `initial`."""
    require_choice("hessian", hessian, _ORDERS)
    space = Hermite(require_count("elements", elements, least=1))
    wave = Wave(source, observed.times, require_number("half_length", half_length))
    alphas = require_number("alpha1", alpha1), require_number("alpha2", alpha2, zero=True)
    behind = source.front(observed.times)
    if behind.max() <= 0 or behind.min() >= half_length + 20 * source.width:
        raise InputError(
            "No sample falls in the time when the wave runs. Check the source's onset."
        )
    tau = space.lagrange(3)[0]
    inside = (half_length * tau).clip(*initial.distances[[0, -1]])
    step = 1e-6 * half_length
    tangents = (initial.at(inside + step) - initial.at(inside - step)) / (2 * step)
    points = initial.at(inside) + (half_length * tau - inside)[:, None] * tangents
    reference = np.linalg.lstsq(space.basis(tau), points / half_length)[0].T.ravel()
    return Problem(responses.table, observed, wave, space, reference, *alphas, _ORDERS[hessian])


def _fit(minimum: ConstrainedMinimum[CurvePoint], speed: UnitSpeed, limb: Any) -> Fit:
    point, problem = minimum.point, minimum.point.problem
    length, middle = problem.wave.half_length, 4 * max(PANELS, len(problem.space.knots) - 1)
    basis = length * problem.space.basis(np.linspace(-1, 1, 2 * middle + 1))
    points = basis @ coefficients(point.m)

    covariance = _covariance(minimum, speed).reshape(3, problem.space.size, 3, -1)
    local = np.einsum("abpj,pj->pab", basis @ covariance.transpose(0, 2, 1, 3), basis)
    steps = 1e-4 * length * np.eye(3)
    forth, back = (limb.from_space(points[middle] + sign * steps) for sign in (1, -1))
    chart = (forth - back).T / (2e-4 * length)
    errors = StandardErrors(
        [*PARTS["junction"], "depth"],
        limb.from_space(points[middle]),
        chart @ local[middle] @ chart.T,
        places={"junction": (0, 1), "depth": 2},
        caveats=[f"{CAVEAT}."],
    )
    return Fit(
        fibre=Fibre(points, middle),
        source=problem.wave.source,
        predicted=problem.norm * (point.fine.residual + problem.data),
        standard_errors=errors,
        spread=np.sqrt(np.einsum("paa->p", local)),
        converged=minimum.converged,
        reason=minimum.reason,
        history=pd.DataFrame(map(asdict, minimum.history)),
    )


def _covariance(minimum: ConstrainedMinimum[CurvePoint], speed: UnitSpeed) -> Array:
    """Of the unknowns, for white noise at the electrodes that is as large as the residual.

    The regularisers count as a prior, so that a part which the data do not see has a wide spread.
    """
    point, problem = minimum.point, minimum.point.problem
    misfit, montage = point.rough, problem.observed.montage
    gradients, tangents = misfit.responses[1:4], speed.tangents(point.m)
    jacobian = gather_matrix(speed.jacobian(point.m))
    stretching = minimum.penalty * jacobian.T @ gather_matrix(speed.metric) @ jacobian
    prior = sum(problem.products) + stretching
    hessian = tangents.T @ (misfit.hessian(gradients) + prior) @ tangents
    inverse = tangents @ np.linalg.solve(hessian, tangents.T)
    variance = 2 * point.fine.value / (len(problem.data) * np.sum(montage**2))
    return variance * inverse @ (misfit.hessian(gradients @ montage.T) + prior) @ inverse
