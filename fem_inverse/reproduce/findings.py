"""What a topic yields: tables of published beside computed values, pictures, and omissions."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from fem_inverse.results.contents import Picture


class Verdict(StrEnum):
    """How a computed value stands to the published one."""

    REPRODUCED = "reproduced"
    FITTED = "fitted"
    NOT_REPRODUCED = "not reproduced"
    NOT_REPRODUCIBLE = "not reproducible"
    NOT_RUN = "not run"


@dataclass(frozen=True)
class Tolerance:
    """Values agree within a fraction of the published one or a distance, whichever is wider."""

    relative: float = 0.0
    absolute: float = 0.0

    def admits(self, published: float, computed: float) -> bool:
        return abs(computed - published) <= max(self.relative * abs(published), self.absolute)

    def __str__(self) -> str:
        parts = [f"{self.absolute:g}"] if self.absolute else []
        parts += [f"{100 * self.relative:g} %"] if self.relative else []
        return " or ".join(parts) or "0"


@dataclass(frozen=True)
class Row:
    """A published value beside the computed one. The verdict follows from the two.

    Attributes
    ----------
    published, computed : float or None
        None where the source lacks the value, or a setting that is needed to compute it.
        A computation that fails gives NaN.
    fitted : str
        What was chosen to match this value, if anything. Agreement then proves less.
    excuse : str
        The known cause of a disagreement, or what is lacking. It is shown only then.
    """

    label: str
    published: float | None
    computed: float | None
    tolerance: Tolerance = Tolerance()
    fitted: str = ""
    excuse: str = ""
    skipped: bool = False

    @classmethod
    def not_run(cls, label: str, published: float | None, why: str = "skipped by --quick") -> "Row":
        """A row that could be computed, but is left out for its cost."""
        return cls(label, published, None, excuse=why, skipped=True)

    @property
    def verdict(self) -> Verdict:
        if self.skipped:
            return Verdict.NOT_RUN
        if self.published is None or self.computed is None:
            return Verdict.NOT_REPRODUCIBLE
        if not self.tolerance.admits(self.published, self.computed):
            return Verdict.NOT_REPRODUCED
        return Verdict.FITTED if self.fitted else Verdict.REPRODUCED

    @property
    def why(self) -> str:
        agreement = "equal" if self.tolerance == Tolerance() else f"within {self.tolerance}"
        match self.verdict:
            case Verdict.REPRODUCED:
                return agreement
            case Verdict.FITTED:
                return f"{agreement}, with {self.fitted}"
            case Verdict.NOT_REPRODUCED:
                return f"not within {self.tolerance}: {self.excuse or 'the cause is unknown'}"
        return self.excuse or "the source lacks the value or its settings"


class StandIn(Row):
    """A value of a problem that only resembles the paper's, so that agreement is not judged."""

    @property
    def verdict(self) -> Verdict:
        return Verdict.NOT_REPRODUCIBLE


@dataclass(frozen=True)
class Comparison:
    """A table of rows, saved as ``{topic}_{name}.csv``. `caption` gives their common settings."""

    name: str
    title: str
    rows: Sequence[Row]
    caption: str = ""


@dataclass(frozen=True)
class Skipped:
    """Slow rows that a quick run leaves out."""

    what: str


OTHER_COMPUTER = "the published time is of another program on another computer"

type Finding = Comparison | Picture | Skipped
