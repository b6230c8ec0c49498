"""A term is a function of the state and the parameter, with its first and second derivatives.

Misfits, regularisers, objectives, constraints and goals are all terms. All calls are collective.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.parallel import global_any
from fem_inverse.petsc.algebra import Pair, matrix_sum, total


class Expansion(Protocol):
    """A term at one state and parameter. It stays valid whatever else is evaluated."""

    @property
    def value(self) -> float: ...

    @property
    def derivative(self) -> Pair:
        """The partial derivatives by the state and by the parameter."""

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        """The change of `derivative` when the two change."""

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        """The part of `hessian` that is known to be positive, or else all of it."""

    @property
    def matrix(self) -> PETSc.Mat | None:
        """The sparse part of `gauss_newton` in the parameter alone, for preconditioners."""


class Term(Protocol):
    """What to pass as an objective, a constraint, a misfit or a regulariser that is no UFL form.

    ``at(u, m)`` gets the state and the parameter as PETSc vectors, and returns an object with

    - ``value``, the same on every rank;
    - ``derivative``, a pair of vectors: by u and by m, with None for zero;
    - ``hessian(du, dm)``, which returns the change of that pair;
    - if you wish, ``gauss_newton(du, dm)``, a part of it that is never negative.

    If `at` has a third argument, that is what it returned for the iterate before, or None.
    """

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: Any = None) -> Expansion: ...


def pair_sum(pairs: Iterable[tuple[float, Pair]]) -> Pair:
    """The sum of the pairs, each times its factor."""
    scaled = [[v and (v if c == 1 else float(c) * v) for v in pair] for c, pair in pairs]
    return total(pair[0] for pair in scaled), total(pair[1] for pair in scaled)


def pair_dot(pair: Pair, du: PETSc.Vec, dm: PETSc.Vec) -> float:
    return sum(dual.dot(x) for dual, x in zip(pair, (du, dm), strict=True) if dual is not None)


type Outer = Callable[[Array], tuple[float, Array, Array]]
"""A sum of functions of one number each: its value, and their first and second derivatives."""


def _plain_sum(values: Array) -> tuple[float, Array, Array]:
    return float(values.sum()), np.ones_like(values), np.zeros_like(values)


class Combination:
    """The sum of some terms, or another `outer` function of them."""

    def __init__(self, terms: Sequence[Term], outer: Outer = _plain_sum) -> None:
        self.terms, self._outer = terms, outer

    @property
    def has_kinks(self) -> bool:
        return any(getattr(term, "has_kinks", False) for term in self.terms)

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: "Combined | None" = None) -> "Combined":
        before = near.parts if near else [None] * len(self.terms)
        parts = [term.at(u, m, own) for term, own in zip(self.terms, before, strict=True)]
        return Combined(parts, self._outer)


class Combined:
    def __init__(self, parts: Sequence[Expansion], outer: Outer) -> None:
        self.parts = parts
        self.value, self._slopes, self._bends = outer(np.array([part.value for part in parts]))

    def _weighted(self, weights: Array, of: Callable[[Expansion], Pair]) -> Pair:
        return pair_sum((c, of(part)) for c, part in zip(weights, self.parts, strict=True) if c)

    @cached_property
    def derivative(self) -> Pair:
        return self._weighted(self._slopes, lambda part: part.derivative)

    def _through_outer(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        pairs = zip(self._bends, self.parts, strict=True)
        changes = np.array([c and c * pair_dot(part.derivative, du, dm) for c, part in pairs])
        return self._weighted(changes, lambda part: part.derivative)

    def outer_bend(self, du: PETSc.Vec, dm: PETSc.Vec) -> float:
        """The curvature that the outer function alone causes."""
        return pair_dot(self._through_outer(du, dm), du, dm)

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        inner = self._weighted(self._slopes, lambda part: part.hessian(du, dm))
        return pair_sum([(1, inner), (1, self._through_outer(du, dm))])

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        inner = self._weighted(self._slopes.clip(0), lambda part: part.gauss_newton(du, dm))
        return pair_sum([(1, inner), (1, self._through_outer(du, dm))])

    @cached_property
    def matrix(self) -> PETSc.Mat | None:
        return matrix_sum(
            (c, p.matrix) for c, p in zip(self._slopes, self.parts, strict=True) if c > 0
        )


class OwnTerm:
    """A user's `Term`, with what it leaves out filled in, and with what it returns checked."""

    def __init__(self, name: str, given: Any) -> None:
        self._name, self._given = name, given
        self._takes_near = len(inspect.signature(given.at).parameters) > 2

    def at(self, u: PETSc.Vec, m: PETSc.Vec, near: "_OwnExpansion | None" = None) -> Expansion:
        found = self._given.at(u, m, *[near and near.given] * self._takes_near)
        for member in "value", "derivative", "hessian":
            if not hasattr(type(found), member) and not hasattr(found, member):
                raise InputError(f"What the {self._name}'s at(u, m) returns lacks '{member}'.")
        return _OwnExpansion(self._name, found, (u, m))


class _OwnExpansion:
    def __init__(self, name: str, given: Any, like: Pair) -> None:
        self._name, self.given, self._like = name, given, like
        self.value, self.matrix = float(given.value), getattr(given, "matrix", None)

    def _checked(self, pair: Any) -> Pair:
        fits = isinstance(pair, tuple | list) and len(pair) == 2
        for v, like in zip(pair, self._like, strict=True) if fits else ():
            fits &= v is None or (
                like is not None and isinstance(v, PETSc.Vec) and v.sizes == like.sizes
            )
        if global_any(self._like[1].comm.tompi4py(), not fits):  # type: ignore[union-attr]
            raise InputError(
                f"The {self._name}'s derivatives must be pairs of PETSc vectors like u and like m, "
                "with None for zero."
            )
        return pair[0] and pair[0].copy(), pair[1] and pair[1].copy()

    @cached_property
    def derivative(self) -> Pair:
        return self._checked(self.given.derivative)

    def hessian(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return self._checked(self.given.hessian(du, dm))

    def gauss_newton(self, du: PETSc.Vec, dm: PETSc.Vec) -> Pair:
        return self._checked(getattr(self.given, "gauss_newton", self.given.hessian)(du, dm))
