"""The tables of an "identify" case that ask for error bars."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

import fem_inverse as fi
from fem_inverse.cases.schema import ByName, Count, Natural, ParameterValue, Table, about, is_number
from fem_inverse.cases.source import spell
from fem_inverse.errors import InputError

EVIDENCE = "evidence"


def _size(value: Any) -> Any:
    sizes = value if isinstance(value, list) else [value]
    if value != EVIDENCE and not (sizes and all(is_number(own) and own > 0 for own in sizes)):
        raise ValueError(f'Expected a positive number or "evidence", not {spell(value)}.')
    return value


Size = Annotated[Any, AfterValidator(_size)]


class Prior(Table):
    """What is known before the data, in place of [regularization]. Each key also goes by name."""

    mean: ByName[ParameterValue] = Field(description="The parameter itself, like parameter.initial")
    std: ByName[Size] = Field(
        description='Of the parameter or its logarithm; in a fit also "evidence"'
    )
    length: ByName[Size | None] = about(
        'For a field, the distance at which its correlation is 0.14; in a fit also "evidence"'
    )

    def of(self, model: "fi.Model") -> dict[str, "fi.Prior"]:
        """The prior of each block. Beside a field, a number gets one only if `std` names it."""
        blocks, found = model.parameters, {}
        mean, std, length = (
            blocks.by_name(getattr(self, key), f"prior.{key}") for key in ("mean", "std", "length")
        )
        for block in blocks:
            field, named = block in blocks.fields, isinstance(self.std, Mapping)
            if std[block] is None or not (field or named or not blocks.fields):
                continue
            if mean[block] is None or (field and length[block] is None):
                key = "mean" if mean[block] is None else "length"
                raise InputError(f"The prior of {block.name} needs prior.{key}. Give it.")
            own = mean[block], std[block]
            found[block.name] = fi.matern(*own, length[block]) if field else fi.gaussian(*own)
        if self.length is not None and not blocks.fields:
            raise InputError(
                "prior.length is for a field, but the unknowns are numbers. Remove it."
            )
        return found


class Posterior(Table):
    """Error bars of a field, or better ones for a few numbers."""

    method: Literal["laplace", "mcmc"] | None = about("By default the first")
    level: Annotated[float, Field(gt=0, lt=1)] | None = about("The probability in a band; 0.95")
    means: dict[str, str] | None = about(
        "By any name, a region or a condition on the cells' midpoints, for the mean there"
    )
    samples: Annotated[Count, Field(ge=8)] | None = about("That the chains keep together; 4000")
    chains: Annotated[Count, Field(ge=2)] | None = about("Each runs on one rank; 4")
    seed: Natural | None = about("Of the chains; 0")

    @classmethod
    def displaced(cls, key: str, value: object, table: Mapping[str, Any]) -> Sequence[str]:
        return ("samples", "chains", "seed") if key == "method" and value != "mcmc" else ()
