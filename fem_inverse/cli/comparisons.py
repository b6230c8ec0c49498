"""How `reproduce` shows its findings."""

from rich import box
from rich.table import Column, Table
from rich.text import Text

from fem_inverse.cli.display import draw, say
from fem_inverse.reproduce.findings import Comparison, Finding, Skipped, Verdict

_STYLES = dict(zip(Verdict, ("green", "cyan", "yellow", "dim", "dim"), strict=True))


def show_finding(finding: Finding) -> None:
    """Print a table, or what was left out, on rank 0. Pictures wait for the report."""
    if isinstance(finding, Skipped):
        say(f"Skipped by --quick, {finding.what}", "dim")
    elif isinstance(finding, Comparison):
        say(f"\n{finding.title}", "bold")
        if finding.caption:
            draw(Text(finding.caption))
        draw(_table(finding))


def _table(comparison: Comparison) -> Table:
    table = Table(
        Column("", overflow="fold"),
        Column("published", justify="right", no_wrap=True),
        Column("computed", justify="right", no_wrap=True),
        Column("verdict", no_wrap=True),
        Column("why", overflow="fold"),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for row in comparison.rows:
        numbers = (_number(value) for value in (row.published, row.computed))
        verdict = Text(row.verdict, _STYLES[row.verdict])
        table.add_row(Text(row.label), *numbers, verdict, Text(row.why))
    return table


def _number(value: float | None) -> str:
    return "-" if value is None else str(value) if isinstance(value, int) else f"{value:.4g}"
