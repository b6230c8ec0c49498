"""What a sweep returns: a table with one row a run, which saves, plots and shows itself."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.cases.overrides import Override
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Picture, counted
from fem_inverse.sweeps.study import Study, folder_name

type Row = dict[str, Any]

STATUSES = CONVERGED, NOT_CONVERGED, FAILED, INTERRUPTED, PENDING = (
    "converged",
    "not converged",
    "failed",
    "interrupted",
    "pending",
)

_OWN = ("folder", "status", "failure")  # columns that a summary's entries must not take
_SHOWN = 200  # rows of a table in the report
_PANELS = 6  # quantities in one figure
_COSTS = ("iterations", "timings.setup", "timings.solve")


def summary_row(summary: Mapping[str, Any]) -> Row:
    """A run's status, and the scalars of its summary with nested names joined by dots."""
    stopped = INTERRUPTED if interrupts.REASON in str(summary.get("reason")) else NOT_CONVERGED
    own = {key: value for key, value in summary.items() if key not in ("format", "versions")}
    row = {f"summary.{key}" if key in _OWN else key: value for key, value in _scalars(own)}
    row["warnings"] = " ".join(summary.get("warnings", [])) or None
    return row | {"status": CONVERGED if summary["converged"] else stopped}


def _scalars(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _scalars(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, value


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """The runs of a parameter study.

    Attributes
    ----------
    table : DataFrame
        One row a run: the varied keys, `folder`, `status`, `failure` and its summary's scalars.
    folder : Path or None
        Where the sweep is saved.
    converged : bool
        Whether every run has.
    iterations : int
        Those of all runs together.
    """

    task = "sweep"
    title = "Parameter study"

    _study: Study
    _rows: Sequence[Row]
    folder: Path | None
    timings: Mapping[str, float]
    comm: MPI.Intracomm

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._records(typed=False))

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        """Those of the first runs that have any. The table has all."""
        rows = enumerate(self._rows)
        found = [f"{self._study.name(i)}: {r['warnings']}" for i, r in rows if r.get("warnings")]
        return found[:10] + [f"{len(found) - 10} more runs have warnings."] * (len(found) > 10)

    @cached_property
    def counts(self) -> dict[str, int]:
        """The number of runs of each status that occurs."""
        counted = Counter(row["status"] for row in self._rows)
        return {status: counted[status] for status in STATUSES if counted[status]}

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return set(self.counts) == {CONVERGED}

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return sum(row.get("iterations", 0) for row in self._rows)

    @property
    def reason(self) -> str:
        """What became of the runs, in words."""
        return ", ".join(f"{count} {status}" for status, count in self.counts.items())

    @property
    def case(self) -> str:
        """The text of the case, below the changes that all runs share."""
        shared = (f"# --set {' '.join(change.split())}\n" for change in self._study.changes)
        return "".join(shared) + self._study.text

    def key_figures(self) -> dict[str, Any]:
        return {"runs": len(self._rows), "reason": self.reason, "varied": list(self._study.vary)}

    def gather(self) -> Contents | None:
        if self.comm.rank != 0:
            return None
        from fem_inverse.sweeps.figures import against_keys

        keys, found = list(self._study.vary), self._quantities()
        costs = [name for name in _COSTS if name in self.table]
        draw = partial(against_keys, self.table, keys)
        caption = "Crosses mark runs that have not converged. Failed runs are left out."
        pictures = [
            Picture(f"results-{k + 1}", "More results", caption, partial(draw, part))
            if k
            else Picture("results", "Results", caption, partial(draw, part))
            for k, part in enumerate(found[i : i + _PANELS] for i in range(0, len(found), _PANELS))
        ][:4]
        pictures.append(Picture("costs", "Costs", "Times are in seconds.", partial(draw, costs)))
        results = pd.DataFrame(self._records(typed=True), dtype=object)
        results = results.where(results.notna(), None)
        failed = results.loc[results["status"] == FAILED, [*keys, "folder", "failure"]]
        brief = results[[*keys, "folder", "status", *found[:_PANELS]]]
        shown = {"Failed runs": failed, "Runs": brief}
        listed = {
            title + f" (the first {_SHOWN})" * (len(table) > _SHOWN): table.head(_SHOWN)
            for title, table in shown.items()
            if len(table)
        }
        answer = f"This study varies {' and '.join(keys)} in {counted(len(results), 'run')}."
        ends = {name: self.table[name].agg(["min", "max"]) for name in found[:3]}
        ranges = [
            f"{n.replace('_', ' ')} goes from {a:.4g} to {z:.4g}" for n, (a, z) in ends.items()
        ]
        answer += f" Over them, {'; '.join(ranges)}." if ranges else " There is no result."
        return Contents(pictures, {"results": results}, excerpts=listed, answer=answer)

    def _quantities(self) -> list[str]:
        """The numeric results that differ between runs, or all if none does. Real ones first."""
        echoes = (key.replace(".", "_") for key in self._study.vary)
        skipped = {*self._study.vary, *echoes, "iterations", "ranks"}
        numbers = self.table.select_dtypes("number").dropna(axis="columns", how="all")
        names = [str(n) for n in numbers if n not in skipped and not str(n).startswith("timings.")]
        differing = [name for name in names if numbers[name].nunique() > 1]
        return sorted(differing or names, key=lambda name: (numbers[name].dropna() % 1 == 0).all())

    def _records(self, *, typed: bool) -> list[Row]:
        cells = {
            key: {text: _cell(text, typed=typed) for text in values}
            for key, values in self._study.vary.items()
        }
        records = []
        for index, row in enumerate(self._rows):
            saved = self.folder is not None and row["status"] not in (FAILED, PENDING)
            head = {key: cells[key][text] for key, text in self._study.varied(index).items()}
            head["folder"] = folder_name(index, len(self._rows)) if saved else None
            head |= {"status": row["status"], "failure": row.get("failure")}
            records.append(head | {key: value for key, value in row.items() if key not in head})
        return records

    def __reduce__(self) -> str | tuple[Any, ...]:
        """A sweep holds only its table, so it is pickled as itself."""
        comm = MPI.COMM_WORLD if self.comm == MPI.COMM_WORLD else MPI.COMM_SELF
        return Sweep, (self._study, self._rows, self.folder, self.timings, comm)

    def _repr_html_(self) -> str:
        brief = self.table[[*self._study.vary, "status", *self._quantities()[:_PANELS]]]
        return super()._repr_html_() + brief.to_html(max_rows=20, float_format="{:.4g}".format)

    def __repr__(self) -> str:
        return f"<Sweep of {', '.join(self._study.vary)}: {self.reason}>"


def _cell(text: str, *, typed: bool) -> Any:
    """A varied value in the table. Lists and tables stay text, and so do `typed` numbers."""
    value = Override.parse(f"key={text}").value
    if isinstance(value, str):
        return str(value)
    return value if isinstance(value, int | float) and not typed else str(text)
