"""What a form's quadrature misses in each cell, and what jumps inside cells may do besides."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import permutations, product
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_arguments
from ufl.corealg.traversal import unique_post_traversal

from fem_inverse.arrays import Array
from fem_inverse.fem.quadrature import custom_rule, reference_shape

type Rule = tuple[Array, Array]

_PARTS = {1: 16, 2: 4, 3: 3}  # into which the edges of a cell with a jump are cut, by dimension
_HIGHEST = {1: 20, 2: 8, 3: 4}  # degree of the rule on each part
_NEAR = 1e-3  # how close to the corners a jump is looked for, relative to the cell
_CORNERS = 0.03  # the share of a cell that its corners stand for
_JUMPS = (classes.Conditional,)
_BENDS = (
    classes.MathFunction,
    classes.Atan2,
    classes.BesselFunction,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)


def missed(form: ufl.Form, cell: ufl.Argument) -> ufl.Form:
    """By a much finer rule less by the form's own, for each cell. Exact integrals are left out.

    `form` is a functional, and `cell` the test function of piecewise constants.
    """
    integrals = []
    for integral in filter(_adjustable, form.integrals()):
        shape, metadata = reference_shape(integral), integral.metadata()
        degree, scheme = metadata["quadrature_degree"], metadata.get("quadrature_rule", "default")
        jumps, bends = _roughness(integral.integrand())
        exact = scheme == "default" and estimate_total_polynomial_degree(integral) <= degree
        if jumps or bends or not exact:
            (points, weights), own = _finer(shape, degree, jumps), _rule_of(integral)
            rule = np.vstack([points, own[0]]), np.r_[weights, -own[1]]
            integrals.append(_on_cells(integral, cell, rule))
    return ufl.Form(integrals)


def economical(form: ufl.Form) -> ufl.Form:
    """The same integrals, with no more points than a polynomial on straight simplices needs.

    A matrix inherits its rule from the residual, whose sources often ask for a far finer one.
    """
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
        gauss = _adjustable(integral) and metadata.get("quadrature_rule", "default") == "default"
        if affine and gauss and not any(_roughness(integral.integrand())):
            degree = min(estimate_total_polynomial_degree(integral), metadata["quadrature_degree"])
            metadata = metadata | {"quadrature_degree": degree}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def slivers(form: ufl.Form, cell: ufl.Argument) -> ufl.Form:
    """For each cell, the size of what jumps next to its corners, where the finer rule is blind."""
    integrals = []
    for integral in filter(_adjustable, form.integrals()):
        if _roughness(integral.integrand())[0]:
            rule = _null_rule(reference_shape(integral), integral.metadata()["quadrature_degree"])
            integrals.append(_on_cells(integral, cell, rule))
    return ufl.Form(integrals)


def interfaces(
    jacobian: ufl.Form, pairs: Sequence[tuple[Any, Any]], cell: ufl.Argument
) -> tuple[ufl.Form, ufl.Form, ufl.Form, ufl.Form]:
    """For each cell, if the stiffness jumps: its volume, the integral of the stiffness by the
    form's rule, that of its inverse by a finer one, and the work of the gradients in `pairs`.

    A pair is a trial and a test function.
    """
    parts: list[list[ufl.Integral]] = [[], [], [], []]
    for integral in filter(_adjustable, jacobian.integrals_by_type("cell")):
        if not _roughness(integral.integrand())[0]:
            continue
        work, shape = partial(_work, integral), ufl.grad(jacobian.arguments()[0]).ufl_shape
        slope = ufl.as_tensor(np.arange(1.0, 1 + np.prod(shape)).reshape(shape).tolist())
        stiffness = abs(work(slope, slope))
        if _roughness(stiffness)[0]:
            inverse = ufl.conditional(stiffness > 0, 1 / stiffness, 0)
            done = sum(work(ufl.grad(du), ufl.grad(dv)) for du, dv in pairs)
            cut, own = reference_shape(integral), _rule_of(integral)
            (inside, weights), near = _finer(cut, 0, True), _near_corners(cut)
            slight = np.full(len(near), _CORNERS * weights.sum() / len(near))
            fine = np.vstack([near, inside]), np.r_[slight, (1 - _CORNERS) * weights]
            terms = (own, 1), (own, stiffness), (fine, inverse), (own, done)
            for part, term in zip(parts, terms, strict=True):
                part.append(_on_cells(integral, cell, *term))
    volume, stiff, soft, energy = map(ufl.Form, parts)
    return volume, stiff, soft, energy


def _work(integral: ufl.Integral, trial_slope: Any, test_slope: Any) -> Any:
    """The terms of a bilinear integrand in two gradients, with these in their place."""
    test, trial = extract_arguments(integral)
    slopes = {ufl.grad(trial): trial_slope, ufl.grad(test): test_slope}
    terms = ufl.replace(integral.integrand(), slopes)
    return expand_derivatives(ufl.replace(terms, dict.fromkeys((trial, test), 0 * test)))


def _adjustable(integral: ufl.Integral) -> bool:
    """Whether the rule stands for an integral, and is no set of points of the user's own."""
    dim = integral.ufl_domain().topological_dimension - (integral.integral_type() != "cell")
    kind = integral.integral_type() in ("cell", "exterior_facet", "interior_facet")
    return kind and dim > 0 and integral.metadata().get("quadrature_rule") != "custom"


def _on_cells(
    integral: ufl.Integral, cell: ufl.Argument, rule: Rule, integrand: Any = None
) -> ufl.Integral:
    share = ufl.avg(cell) if integral.integral_type() == "interior_facet" else cell
    integrand = integral.integrand() if integrand is None else integrand
    return integral.reconstruct(integrand=integrand * share, metadata=custom_rule(*rule))


def _roughness(integrand: Any) -> tuple[bool, bool]:
    """Whether it can jump inside a cell, and whether it is otherwise no polynomial there."""
    varies: dict[Any, bool] = {}
    jumps = bends = False
    for node in unique_post_traversal(integrand):
        parts = [varies[part] for part in node.ufl_operands]
        if isinstance(node, classes.Terminal):
            fixed = isinstance(node, classes.MultiIndex | classes.Label)
            varies[node] = not (fixed or node.is_cellwise_constant())
            continue
        varies[node] = any(parts)
        jumps |= isinstance(node, _JUMPS) and parts[0]
        bends |= isinstance(node, _BENDS) and any(parts)
        bends |= isinstance(node, classes.Division) and parts[1]
        if isinstance(node, classes.Power) and any(parts):
            power = node.ufl_operands[1]
            bends |= not (isinstance(power, classes.RealValue) and float(power) in range(99))
    return jumps, bends


def _rule_of(integral: ufl.Integral) -> Rule:
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    return _own(reference_shape(integral), metadata["quadrature_degree"], scheme)


def _own(shape: basix.CellType, degree: int, scheme: str) -> Rule:
    if scheme == "vertex":
        corners = np.asarray(basix.geometry(shape), dtype=float)
        return corners, np.full(len(corners), basix.cell.volume(shape) / len(corners))
    points, weights = basix.make_quadrature(shape, degree, basix.quadrature.string_to_type(scheme))
    return np.asarray(points, dtype=float), np.asarray(weights, dtype=float)


@cache
def _finer(shape: basix.CellType, degree: int, jumps: bool) -> Rule:
    """A Gauss rule on each part of the cell. Only more parts help with a jump."""
    corners = np.asarray(basix.geometry(shape))
    dim = corners.shape[1]
    if not jumps:
        return _own(shape, min(2 * degree + 4, degree + 8), "default")
    parts = _PARTS[dim]
    points, weights = _own(shape, max(min(degree, _HIGHEST[dim]), 4 if dim < 3 else 2), "default")
    if degree > _HIGHEST[dim]:
        parts, (points, weights) = 2, _own(shape, degree, "default")
    origins = np.array([*product(range(parts), repeat=dim)])
    if len(corners) > dim + 1:
        pieces = [origin + points for origin in origins]
    else:  # Kuhn's simplices fill the one with x1 >= x2 >= ..., whose coordinates are these sums
        sums = np.cumsum(points[:, ::-1], axis=1)[:, ::-1]
        pieces = [o + sums[:, order] for o in origins for order in permutations(range(dim))]
        pieces = [-np.diff(piece, append=0, axis=1) for piece in pieces]
        pieces = [piece for piece in pieces if piece.mean(axis=0).min() > 0]
    return np.vstack(pieces) / parts, np.tile(weights, len(pieces)) / len(pieces)


def _near_corners(shape: basix.CellType) -> Array:
    corners = np.asarray(basix.geometry(shape), dtype=float)
    return corners + _NEAR * (corners.mean(axis=0) - corners)


@cache
def _null_rule(shape: basix.CellType, degree: int) -> Rule:
    """The values next to the corners, less what a polynomial through the other points has there."""
    near, inside = _near_corners(shape), _finer(shape, degree, True)[0]
    # Unequal, so that the jumps at two corners do not cancel.
    weights = np.linspace(1, 2, len(near)) * _CORNERS * basix.cell.volume(shape) / (1.5 * len(near))
    order = min(degree + 2, _HIGHEST[near.shape[1]])
    at_near, at_inside = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, order, points)
        for points in (near, inside)
    )
    balance = np.linalg.lstsq(at_inside, at_near @ weights)[0]
    return np.vstack([near, inside]), np.r_[weights, -balance]
