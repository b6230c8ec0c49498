"""The quadrature rules of a form: those that DOLFINx takes, made explicit."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.utils.sorting import canonicalize_metadata

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.parallel import warn

_MANY_POINTS = 1500  # in a cell


def fix_quadrature(form: ufl.Form) -> ufl.Form:
    """Write into each integral the rule that DOLFINx gives it, so that its derivatives inherit it.

    Left to itself, UFL picks another rule for each derivative, which is then not the derivative
    of what was assembled. As in UFL, integrals over the same measure share one rule.
    """
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in _by_subdomain(expand_derivatives(form)):
        key = *_kernel(integral), canonicalize_metadata(integral.metadata())
        groups.setdefault(key, []).append(integral)
    fixed = []
    for integrals in groups.values():
        metadata = _rule(integrals)
        fixed += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(fixed)


def _by_subdomain(form: ufl.Form) -> Iterator[ufl.Integral]:
    for integral in form.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else [tags]:
            yield integral.reconstruct(subdomain_id=tag)


def _kernel(integral: ufl.Integral) -> tuple[Any, ...]:
    return integral.integral_type(), integral.subdomain_id()


def _rule(integrals: list[ufl.Integral]) -> dict[str, Any]:
    first = integrals[0]
    metadata = dict(first.metadata())
    elements = (element for integral in integrals for element in extract_elements(integral))
    if rules := [e.custom_quadrature() for e in elements if e.has_custom_quadrature]:
        if any(p.shape != rules[0][0].shape or not np.allclose(p, rules[0][0]) for p, _ in rules):
            raise InputError(
                "One measure holds functions on different quadrature points. Give each term its "
                "own, as in dx(degree=2) and dx(degree=4)."
            )
        return metadata | custom_rule(*rules[0])
    if metadata.get("quadrature_degree", -1) >= 0 or metadata.get("quadrature_rule") == "custom":
        return metadata
    degree = max(map(estimate_total_polynomial_degree, integrals))
    degree += compute_integrand_scaling_factor(first)[1]
    if (count := (degree // 2 + 1) ** _dimension(first)) > _MANY_POINTS:
        warn(
            first.ufl_domain().ufl_cargo().comm,
            "UFL asks for quadrature of degree %d, with %d points a cell. That is slow: choose a "
            "degree yourself, as in dx(degree=4).",
            degree,
            count,
        )
    return metadata | {"quadrature_degree": degree}


def custom_rule(points: Array, weights: Array) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def reference_shape(integral: ufl.Integral) -> basix.CellType:
    """The cell or facet on which an integral's points lie. Not for the facets of a prism."""
    cell = basix.CellType[integral.ufl_domain().ufl_cell().cellname]
    return basix.cell.subentity_types(cell)[_dimension(integral)][0]


def _dimension(integral: ufl.Integral) -> int:
    dim, kind = integral.ufl_domain().topological_dimension, integral.integral_type()
    lost = 0 if kind == "cell" else 1 if kind.endswith("facet") else 2 if kind == "ridge" else dim
    return int(dim - lost)


def without_lone_points(form: ufl.Form) -> ufl.Form:
    """The same integrals, with a second point of weight zero in each rule of one point.

    FFCx takes what it evaluates at a lone point for constant, and uses that value under the other
    rules of the same kernel: a*dx(degree=1) + a*a*dx(degree=2) is wrong for a = x.
    """
    if not any(len(rules) > 1 for rules in _rules_by_kernel(form).values()):
        return form
    form = fix_quadrature(form)
    rules = _rules_by_kernel(form)
    return ufl.Form([_padded(i) if len(rules[_kernel(i)]) > 1 else i for i in form.integrals()])


def _rules_by_kernel(form: ufl.Form) -> dict[Any, set[Any]]:
    rules: dict[Any, set[Any]] = {}
    for integral in _by_subdomain(form):
        rules.setdefault(_kernel(integral), set()).add(canonicalize_metadata(integral.metadata()))
    return rules


def _padded(integral: ufl.Integral) -> ufl.Integral:
    """On facets every rule is spelt out, as FFCx counts twice if only some of a kernel are."""
    metadata, dim = integral.metadata(), _dimension(integral)
    if dim == 0 or any(element.has_custom_quadrature for element in extract_elements(integral)):
        return integral
    scheme, degree = metadata.get("quadrature_rule", "default"), metadata.get("quadrature_degree")
    cell = basix.CellType[integral.ufl_domain().ufl_cell().cellname]
    shape, *others = set(basix.cell.subentity_types(cell)[dim])
    if others:  # the facets of a prism, which cannot share one rule
        return integral.reconstruct(metadata=metadata | {"quadrature_degree": max(degree, 2)})
    if scheme == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
    elif scheme == "vertex":
        points = np.asarray(basix.geometry(shape))
        weights = np.full(len(points), basix.cell.volume(shape) / len(points))
    else:
        points, weights = basix.make_quadrature(
            shape, degree, basix.quadrature.string_to_type(scheme)
        )
    if len(weights) == 1:
        beside = points + 0.003 * np.arange(1, dim + 1)  # near, where the integrand is finite too
        points, weights = np.vstack([points, beside]), np.append(weights, 0)
    elif shape == cell:
        return integral
    return integral.reconstruct(metadata=custom_rule(points, weights))
