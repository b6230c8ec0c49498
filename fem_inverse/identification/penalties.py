"""From the keywords of `identify` to the regulariser and the weight of each block."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.control.integrals import Integral
from fem_inverse.control.terms import OwnTerm, Term
from fem_inverse.control.unknowns import Unknowns, peaks
from fem_inverse.errors import InputError, real_array, require_choice, require_number
from fem_inverse.fem.blocks import Block, Field
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import bounding_box, components, subspaces
from fem_inverse.identification.priors.covariances import Covariance
from fem_inverse.identification.regularization import Part, Quadratic, Regularizer, TotalVariation
from fem_inverse.parallel import global_max
from fem_inverse.pde.user_forms import accepts, written
from fem_inverse.petsc.algebra import join

KINDS = "h1", "l2", "tv"
RULES = "discrepancy", "l-curve"


class Penalties:
    """Those of all blocks. All calls are collective.

    A value for all blocks reaches the numbers beside a field only if the regulariser is "l2".
    `start` has the initial value and the bounds, from which the defaults of `identify` come.

    Attributes
    ----------
    weighted, fixed : Regularizer
        The first is still to be multiplied by `weight`, which is one number or is left to `rule`.
        The second holds the blocks that have their own number beside those.
    rule : str or None
        One of `RULES`, or "default".
    """

    def __init__(
        self,
        unknowns: Unknowns,
        regularization: Any,
        weight: Any,
        reference: Any,
        tv_epsilon: Any,
        scale: Any,
        start: Mapping[str, Any] | None = None,
    ) -> None:
        self._unknowns, self._blocks = unknowns, unknowns.blocks
        blocks, self._start = self._blocks, start or {}
        self.kinds = self._kinds(regularization)
        weights = self._weights(weight, regularization)
        rules = {w for w in weights.values() if isinstance(w, str)}
        if len(rules - {"default"}) > 1:
            raise InputError("All weights that are not numbers must have the same rule.")
        self.rule = max(rules, key=lambda rule: rule in RULES, default=None)
        several = len({*weights.values()} - {0.0}) > 1 and not self.rule
        self.weight = 0.0 if self.rule else 1.0 if several else max(weights.values())
        self.ruled = [b for b, w in weights.items() if isinstance(w, str)]
        self.scale = self._scales(scale)
        if any(sizes is not None for sizes in self.scale.values()):
            unknowns.stretch = join([_stretch(block, sizes) for block, sizes in self.scale.items()])
        self.reference = self._reference(reference)
        self.epsilons = blocks.by_name(tv_epsilon, "tv_epsilon")
        self.factors = {
            b: 1.0 if b in self.ruled else w / (self.weight or 1.0) for b, w in weights.items()
        }
        parts: dict[bool, list[Part]] = {True: [], False: []}
        joint = blocks.named and not isinstance(regularization, str | Mapping | None)
        self._joint = regularization if joint else None
        for block in [max(blocks, key=self.factors.__getitem__)] if joint else blocks:
            if self.factors[block] or not blocks.named:
                term = _own(regularization, blocks) if joint else self._term(block)
                alone = bool(self.rule) and block not in self.ruled
                parts[alone].append(
                    Part(None if joint else block, term, self.factors[block] or 1.0)
                )
        if joint and isinstance(weight, Mapping):
            raise InputError("One regulariser of all parameters together needs one weight.")
        self.weighted, self.fixed = (
            Regularizer(blocks, parts[alone], self.reference, unknowns.stretch)
            for alone in (False, True)
        )

    def _kinds(self, given: Any) -> dict[Block, Any]:
        kinds, fields = self._blocks.by_name(given, "regularization"), self._blocks.fields
        for block, kind in kinds.items():
            if kind is None or (
                kind in KINDS and fields and block not in fields and not isinstance(given, Mapping)
            ):
                kinds[block] = block.regularizers[0]
            elif isinstance(kind, str) or not (callable(kind) or hasattr(kind, "at")):
                require_choice("regularization", kind, KINDS)
                if kind not in block.regularizers:
                    what = f"The cells of {block.name}" if block in fields else "A few numbers"
                    raise InputError(f"{what} have no gradient for '{kind}'. Use 'l2'.")
        return kinds

    def _weights(self, given: Any, regularization: Any) -> dict[Block, Any]:
        weights, fields = self._blocks.by_name(given, "weight"), self._blocks.fields
        named = self._blocks.by_name(regularization, "regularization")
        for block, weight in weights.items():
            asked = named[block] not in (None, "h1", "tv") or not fields
            if block not in fields and not (asked or isinstance(given, Mapping)):
                weights[block] = 0.0
            elif weight is None:
                weights[block] = "default" if self._start and block in fields else 0.0
            elif isinstance(weight, str) and self._start:
                require_choice("rule for the weight", weight, RULES)
            else:
                weights[block] = require_number("weight", weight, zero=True)
        return weights

    def weights(self, common: float) -> Any:
        """The weight of each block, if that of `weighted` is `common`; for a lone one, a number."""
        if not self._blocks.named:
            return common
        factors = self.factors.items()
        return {
            b.name: c * (common if b in self.ruled or not self.rule else 1.0) for b, c in factors
        }

    def balance(self, natural_size: Callable[[Block], float]) -> None:
        """Make a slow wave of its own size cost alike in each block that the rule weighs.

        `natural_size` stands in for a block that has no scale, and no start or bound but zero.
        """
        parts = [*self.weighted.parts] if self.rule else []
        costs = []
        for block, term, _ in parts if len(parts) > 1 else ():
            assert block is not None
            size = 1.0 if block in self._unknowns.logarithms else self._sizes(block).max()
            size = np.max(self.scale[block] or size or natural_size(block))
            flat, wave = (term.at(None, float(c) * block.probe()).value for c in (0, size))
            costs.append(wave - flat)
        usable = [cost for cost in costs if 0 < cost < np.inf]
        for i, cost in enumerate(costs):
            block, factor = parts[i].block, usable[0] / cost if cost in usable else 1.0
            assert block is not None
            parts[i], self.factors[block] = parts[i]._replace(factor=factor), factor
            self.weighted.parts = parts

    def _sizes(self, block: Block) -> Any:
        """For each component, the size of the first of the start and its bounds that has one."""
        sizes = np.zeros(block.components()[1])
        for name, value in self._start.items():
            if not sizes.all() and (own := self._blocks.by_name(value, name)[block]) is not None:
                sizes = np.where(sizes > 0, sizes, peaks(block, block.vector(own, name)))
        return sizes

    def _scales(self, given: Any) -> dict[Block, Any]:
        scales = {
            block: None if own is None else _checked_scale(block, own)
            for block, own in self._blocks.by_name(given, "scale").items()
        }
        for block in self.ruled:
            if (
                scales[block] is None
                and block not in self._unknowns.logarithms
                and block.components()[1] > 1
            ):
                sizes, first = self._sizes(block), 0
                for field in subspaces(block.space) if isinstance(block, Field) else ():
                    entries = sizes[first : (first := first + len(components(field)))]
                    if len(field.value_shape) > 1:  # the entries of a tensor share their size
                        entries[:] = entries.max()
                sizes[sizes == 0] = sizes.max()
                scales[block] = None if sizes.min() == sizes.max() else sizes.tolist()
        return scales

    def _reference(self, given: Any) -> PETSc.Vec:
        blocks, unknowns = self._blocks, self._unknowns
        values, initial = blocks.by_name(given, "reference"), self._start.get("initial")
        starts = blocks.by_name(initial, "initial")
        parts = []
        for block, value in values.items():
            value = starts[block] if value is None and self.kinds[block] == "l2" else value
            neutral = block.filled(float(block in unknowns.logarithms))
            parts.append(
                neutral
                if value is None
                else block.vector(
                    value, f"reference of {block.name}" if blocks.named else "reference"
                )
            )
        return unknowns.vector(join(parts), "reference")

    def _term(self, block: Block) -> Term:
        kind = self.kinds[block]
        if isinstance(kind, Covariance):
            return kind
        if not isinstance(kind, str):
            return _own(kind, Blocks("parameter", [block], named=False))
        if kind == "l2":
            return Quadratic(block.mass())
        assert isinstance(block, Field)
        if kind == "h1":
            return Quadratic.h1(block)
        if self.epsilons[block] is None:
            start = self._blocks.by_name(self._start.get("initial"), "initial")[block]
            level = (
                self._blocks.part(self.reference, block)
                if start is None
                else block.vector(start, "initial")
            )
            height = (
                1.0
                if block in self._unknowns.logarithms
                else global_max(block.comm, abs(level.array_r)) or 1.0
            )
            self.epsilons[block] = 0.1 * height / np.ptp(bounding_box(block.mesh), axis=0).max()
        return TotalVariation(block, require_number("tv_epsilon", self.epsilons[block]))

    def settings(self, common: float) -> dict[str, Any]:
        """The keywords that make the same penalties on another mesh, with a `common` weight."""
        blocks = self._blocks
        tables = {"regularization": self.kinds, "tv_epsilon": self.epsilons, "scale": self.scale}
        settings = {key: {b.name: own for b, own in table.items()} for key, table in tables.items()}
        vector = self._unknowns.parameter(self.reference)
        reference: dict[str, Any] = blocks.values(vector)
        for block in blocks.fields:  # a uniform one need not be looked up on the other mesh
            if (part := blocks.part(vector, block)).min()[1] == part.max()[1]:
                reference[block.name] = part.min()[1]
        if self._joint is not None:
            return settings | {
                "reference": reference,
                "regularization": self._joint,
                "weight": common,
            }
        return settings | {"reference": reference, "weight": self.weights(common)}

    def described(self) -> dict[str, Any]:
        """The summary's entries."""
        kinds = {
            b.name: k if isinstance(k, str) else "prior" if isinstance(k, Covariance) else "own"
            for b, k in self.kinds.items()
        }
        scales = {b.name: list(sizes) for b, sizes in self.scale.items() if sizes is not None}
        found: dict[str, Any] = {"regularization": kinds, "scale": scales}
        return {
            k: v if self._blocks.named else v[self._blocks.names[0]] for k, v in found.items() if v
        }


def _own(given: Any, blocks: Blocks) -> Term:
    if hasattr(given, "at"):
        return OwnTerm("regulariser", given)
    if not accepts(given, 1):
        raise InputError(
            "A regulariser must be a function of the parameter alone, as in lambda m: m**2 * dx."
        )
    return Integral("regulariser", written(given, [blocks.symbols()], [blocks]), blocks)


def _checked_scale(block: Block, scale: Any) -> list[float]:
    sizes, count = real_array("scale", scale), block.components()[1]
    if (sizes.ndim and sizes.size != count) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(f"scale must be {count} positive numbers, one a component, not {scale!r}.")
    return [*map(float, np.broadcast_to(sizes.ravel(), count))]


def _stretch(block: Block, scale: list[float] | None) -> PETSc.Vec:
    """For each unknown, the factor that gives its component the size of the largest."""
    labels, count = block.components()
    sizes = np.array(scale or [1.0] * count)
    return block.filled((sizes.max() / sizes)[labels])
