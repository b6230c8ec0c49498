"""The fit of a fibre's curve beside SciPy's SLSQP and the responses. See docs/benchmarks.md."""

from time import process_time

import numpy as np
from common import main, measure, row
from scipy.optimize import minimize

HALF_LENGTH = 0.038
TIMES = (np.arange(200) + 0.5) * 1e-4
TAU = np.linspace(-1, 1, 201)


def slsqp(*arguments):
    """The fibre's points by SLSQP, from the same objective, gradient and first guess.

    No bent cubic has a constant speed everywhere, so the speed is held at the knots and
    midpoints. The unknowns are orthonormal in H1, which is SLSQP's fastest of L2, H1 and H2.
    """
    from fem_inverse.semg.curve.fit import curve_problem
    from fem_inverse.semg.curve.hermite import UnitSpeed, coefficients, vector
    from fem_inverse.semg.curve.misfit import FixedObjective
    from fem_inverse.semg.forward.table import OutsideMuscle

    problem = curve_problem(*arguments)
    objective, speed = FixedObjective(problem), UnitSpeed(problem.space)
    basis = np.linalg.inv(np.linalg.cholesky(problem.space.product(0, 1))).T

    def curve(x):
        return vector(problem.reference + basis @ x)

    def value(x):
        try:
            point = objective.at(curve(x))
        except OutsideMuscle:
            return 10.0, np.zeros_like(x)
        return point.value, point.derivative.array @ basis

    constraint = {
        "type": "eq",
        "fun": lambda x: speed.values(curve(x)).array[::2].copy(),
        "jac": lambda x: speed.jacobian(curve(x)).getDenseArray()[::2] @ basis,
    }
    options = {"ftol": 1e-10, "maxiter": 2000}
    start = np.zeros(len(basis))
    found = minimize(
        value, start, jac=True, method="SLSQP", constraints=constraint, options=options
    )
    return HALF_LENGTH * problem.space.basis(TAU) @ coefficients(curve(found.x))


def fits(responses, signals):
    """The best CPU time of three, and the RMS error in mm, of each method."""
    from fem_inverse import semg
    from fem_inverse.semg.curve.fit import fit_curve
    from fem_inverse.semg.fibre import reference_fibre
    from fem_inverse.semg.observed import observe

    observed = observe(signals, responses.electrodes, "average")
    given = responses, observed, semg.Source(), semg.Fibre.straight([0, 0, 0.027]), HALF_LENGTH
    methods = {
        "fixed": lambda: fit_curve(*given).fibre.sampled(TAU),
        "adaptive": lambda: fit_curve(*given, quadrature="adaptive").fibre.sampled(TAU),
        "slsqp": lambda: slsqp(*given),
    }
    figures = {}
    for name, method in methods.items():
        times = []
        for _ in range(3):
            began = process_time()
            points = method()
            times.append(process_time() - began)
        errors = np.linalg.norm(points - reference_fibre().sampled(TAU), axis=1)
        figures[name] = {"seconds": min(times), "error": 1e3 * np.sqrt(np.mean(errors**2))}
    return figures


def trajectory():
    """The benchmark's curve, from data of another mesh with 5 % noise."""
    from fem_inverse import semg
    from fem_inverse.semg.fibre import reference_fibre

    setting = semg.Limb(bone_offset=-0.015), semg.Electrodes.grid()
    began = process_time()
    responses = semg.impulse_responses(*setting, store=False)
    seconds = process_time() - began
    other = semg.impulse_responses(*setting, size=0.9 * responses.size, store=False)
    signals = other.simulate(reference_fibre(), semg.Source(), TIMES, noise=0.05)
    return {**fits(responses, signals), "responses": seconds, "cells": responses.cells}


def compare():
    figures = measure(__file__, "trajectory")
    fixed, adaptive, peer = (figures[name] for name in ("fixed", "adaptive", "slsqp"))

    def words(run):
        return f"{run['seconds']:.2f} s to {run['error']:.3f} mm"

    ratio = peer["seconds"] / fixed["seconds"]
    row("Curve fit beside SLSQP", f"{words(fixed)} against {words(peer)}", ratio, at_least=4)
    whole = f"{figures['responses']:.1f} s on {figures['cells']} tetrahedra"
    row("Its share of the responses", whole, fixed["seconds"] / figures["responses"], at_most=0.1)
    row("Adaptive quadrature, in seconds", words(adaptive), adaptive["seconds"], at_most=60)


if __name__ == "__main__":
    main({"all": compare}, globals())
