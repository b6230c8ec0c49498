"""The result of a reproduction."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
from mpi4py import MPI

from fem_inverse.parallel import on_root
from fem_inverse.reproduce.findings import Comparison, Finding, Row, Skipped, Verdict
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("label", "published", "computed", "verdict", "why")
_COLOURS = dict(zip(Verdict, ("#2a8a50", "#1f5fa8", "#d9660b", "#aab2bd", "#dfe3e8"), strict=True))


@dataclass(frozen=True, eq=False)
class Reproduction(Result):
    """The findings of some topics, alike on all ranks."""

    task: ClassVar[str] = "reproduce"
    title: ClassVar[str] = "Published results, computed again"

    comm: MPI.Intracomm
    topics: Sequence[str]
    findings: Sequence[Finding]
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list, kw_only=True)
    converged: bool = True
    iterations: int = 0

    @property
    def comparisons(self) -> list[Comparison]:
        return [finding for finding in self.findings if isinstance(finding, Comparison)]

    @property
    def counts(self) -> dict[Verdict, int]:
        """How many rows have each verdict."""
        counted = Counter(row.verdict for table in self.comparisons for row in table.rows)
        return {verdict: counted[verdict] for verdict in Verdict}

    @property
    def published(self) -> Counter[Verdict]:
        """The same for the rows that have a published value."""
        rows = (row for table in self.comparisons for row in table.rows)
        return Counter(row.verdict for row in rows if row.published is not None)

    def key_figures(self) -> dict[str, Any]:
        counts = {verdict.name.lower(): count for verdict, count in self.counts.items()}
        skipped = [finding.what for finding in self.findings if isinstance(finding, Skipped)]
        return {
            "topics": self.topics,
            "published": self.published.total(),
            **counts,
            "skipped": skipped,
        }

    def gather(self) -> Contents | None:
        return on_root(self.comm, self._contents)

    def _contents(self) -> Contents:
        tables = self.comparisons
        caption = " ".join(f"{table.title}. {table.caption}" for table in tables if table.caption)
        overview = Picture("verdicts", "Verdicts", caption, partial(_verdict_figure, tables))
        verdicts = ", ".join(f"{self.published[verdict]} {verdict}" for verdict in self.counts)
        return Contents(
            [overview, *(finding for finding in self.findings if isinstance(finding, Picture))],
            {table.name: _frame(table.rows) for table in tables},
            shown={table.name: table.title for table in tables},
            answer=f"Of {self.published.total()} published values: {verdicts}.",
        )


def _frame(rows: Sequence[Row]) -> pd.DataFrame:
    cells = [[getattr(row, column) for column in COLUMNS] for row in rows]
    return pd.DataFrame(cells, columns=COLUMNS, dtype=object)


def _verdict_figure(tables: Sequence[Comparison]) -> "Figure":
    """A bar for each table, divided by the verdicts of its rows."""
    from fem_inverse.plot import style

    figure, axes = style.panel(9.6, 1.2 + 0.32 * len(tables))
    titles, left = [style.plain(table.title) for table in tables], [0] * len(tables)
    for verdict, colour in _COLOURS.items():
        counts = [sum(row.verdict == verdict for row in table.rows) for table in tables]
        axes.barh(titles, counts, left=left, color=colour, label=verdict)
        left = [before + count for before, count in zip(left, counts, strict=True)]
    axes.invert_yaxis()
    style.counting(axes.xaxis)
    style.chart(axes, "rows", "")
    figure.legend(loc="outside upper center", ncols=len(_COLOURS), frameon=False)
    return figure
