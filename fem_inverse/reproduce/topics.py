"""The topics by name, and one run of them into a result folder."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from fem_inverse.cases.case import RESULTS
from fem_inverse.doubts import ignoring_doubts
from fem_inverse.errors import require_choice
from fem_inverse.reproduce.findings import Finding, Skipped
from fem_inverse.reproduce.result import Reproduction
from fem_inverse.results.folders import check_destination, numbered_folder
from fem_inverse.results.locks import locked

TOPICS = {
    "elastography": "fem_inverse.reproduce.elastography",
    "sensors": "fem_inverse.reproduce.sensors",
    "electrode": "fem_inverse.reproduce.electrode",
    "semg": "fem_inverse.reproduce.semg",
    "sensorimotor": "fem_inverse.reproduce.sensorimotor",
}
"""The module of each topic. Its `findings(comm, quick)` yields the same on every rank."""


def reproduce(
    topic: str | None = None,
    folder: Path | None = None,
    *,
    force: bool = False,
    quick: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    watch: Callable[[Finding], None] = lambda finding: None,
) -> tuple[Reproduction, Path]:
    """Compute a topic, or all, and save it in `folder` or a new one under results/. Collective.

    `watch` gets each finding as soon as it is ready. With `quick`, the slow rows are left out.
    """
    if topic is not None:
        require_choice("topic", topic, TOPICS)
    # The verdicts judge these runs, whose settings are the papers' and not the user's.
    with locked(folder, comm) if folder else nullcontext(), ignoring_doubts():
        check_destination(folder or RESULTS, force or folder is None, comm)
        topics, found, start = [topic] if topic else list(TOPICS), [], perf_counter()
        for name in topics:
            for finding in _findings(name, comm, quick):
                watch(finding)
                found.append(finding)
        result = Reproduction(comm, topics, found, {"solve": perf_counter() - start})
        folder = folder or numbered_folder(f"reproduce-{topic or 'all'}", comm, RESULTS)
        return result, result.save(folder, force=force)


def _findings(topic: str, comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """A topic's findings, with names and titles that no other topic shares."""
    for finding in import_module(TOPICS[topic]).findings(comm, quick):
        if isinstance(finding, Skipped):
            yield Skipped(f"{topic}: {finding.what}")
        else:
            yield replace(
                finding, name=f"{topic}_{finding.name}", title=f"{topic}: {finding.title}"
            )
