"""Priors as users state them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.control.unknowns import Unknowns
from fem_inverse.errors import InputError, require_count, require_number
from fem_inverse.fem.blocks import Block
from fem_inverse.fem.expressions import FieldLike
from fem_inverse.fem.layout import Blocks, ByName
from fem_inverse.identification.priors.covariances import EVIDENCE, Covariances, for_blocks
from fem_inverse.pde.model import Model


@dataclass(frozen=True)
class Prior:
    """A normal distribution of a parameter, or of its logarithm. See `matern` and `gaussian`.

    Attributes
    ----------
    mean, std
    length : float, "evidence" or None
        None for a few numbers.
    """

    mean: Any
    std: Any
    length: float | str | None = None

    def sample(
        self, model: Model, count: int, *, seed: int = 0, transform: ByName[str | None] = None
    ) -> list[Any]:
        """Parameters of the model, drawn from this prior. Collective.

        Give the `transform` that you give `identify`. No number of ranks changes the draws. Of
        named parameters, you get those that this kind of prior suits, by name.
        """
        if not isinstance(model, Model):
            raise InputError(f"A prior is sampled for a Model, not for {model!r}.")
        if any(isinstance(own, str) for own in (self.std, self.length)):
            raise InputError("To sample a prior, give numbers for its std and its length.")
        unknowns, blocks = Unknowns(model, transform), model.parameters
        suited = (blocks.numbers if self.length is None else blocks.fields) or blocks.blocks
        chosen = _shared_out(blocks, self, suited) if blocks.named else dict.fromkeys(suited, self)
        priors = Covariances(blocks, for_blocks(unknowns, chosen))
        numbers, seed = range(require_count("count", count)), require_count("seed", seed)
        found = []
        for first in numbers[::32]:
            for x in priors.deviations(seed, numbers[first : first + 32]).T:
                own = blocks.values(unknowns.parameter(blocks.filled(priors.mean + x)))
                named = {block.name: own[block.name] for block in chosen}
                found.append(named if blocks.named else named[blocks.names[0]])
        return found


def matern(mean: FieldLike, std: float | str, length: float | str) -> Prior:
    """The prior of a field that varies around `mean` by about `std`, over distances of `length`.

    Parameters
    ----------
    mean
        The parameter itself, in any form that `Model.vector` takes.
    std : float or "evidence"
        At each point. With ``transform="log"`` it is that of the logarithm, and so about the
        relative deviation. With "evidence", `identify` chooses what makes the data most probable.
    length : float or "evidence"
        The distance at which the correlation has fallen to 0.14.
    """
    return Prior(mean, _positive("std", std), _positive("length", length))


def gaussian(
    mean: ByName[float] | Sequence[float], std: ByName[float] | Sequence[float] | str
) -> Prior:
    """The prior of a few independent numbers. The arguments are as in `matern`.

    Each may be one number for all, a list, or a mapping by name or by region.
    """
    several = isinstance(std, Mapping | list | tuple | np.ndarray)
    for each in std.values() if isinstance(std, Mapping) else np.ravel(std) if several else ():
        gaussian(mean, each.item() if isinstance(each, np.generic) else each)
    return Prior(mean, std if several else _positive("std", std))


def _positive(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value != EVIDENCE:
        raise InputError(f'{name} must be a positive number or "evidence", not {value!r}.')
    return value if isinstance(value, str) else require_number(name, value)


def by_block(blocks: Blocks, given: Any) -> dict[Block, Prior]:
    """From the keyword of `identify`. Numbers may go without a prior."""
    chosen = {b: own for b, own in blocks.by_name(given, "prior").items() if own is not None}
    if not chosen or not all(isinstance(own, Prior) for own in chosen.values()):
        raise InputError(
            f"prior must come from fi.matern or fi.gaussian, or be a mapping of those by name, not "
            f"{given!r}."
        )
    if isinstance(given, Prior) and blocks.named:
        suited = blocks.fields if given.length is not None and blocks.fields else blocks.blocks
        chosen = _shared_out(blocks, given, suited)
    for block in blocks.fields:
        if block not in chosen:
            raise InputError(f"The field {block.name} has no prior. Give each field a fi.matern.")
    return chosen


def _shared_out(blocks: Blocks, prior: Prior, suited: Sequence[Block]) -> dict[Block, Prior]:
    """One prior for several named blocks. Its own values may go by name."""
    mean, std = (blocks.by_name(getattr(prior, k), f"the prior's {k}") for k in ("mean", "std"))
    return {b: Prior(mean[b], std[b], prior.length) for b in suited if std[b] is not None}


def priors_of(unknowns: Unknowns, given: Any) -> Covariances:
    """Collective."""
    return Covariances(unknowns.blocks, for_blocks(unknowns, by_block(unknowns.blocks, given)))


def with_means(blocks: Blocks, initial: Any, prior: Any) -> dict[str, Any]:
    """The start by name, with the priors' means where it has no value."""
    starts = {
        block: own for block, own in blocks.by_name(initial, "initial").items() if own is not None
    }
    means = {block: own.mean for block, own in by_block(blocks, prior).items()}
    return {block.name: own for block, own in (means | starts).items()}
