"""Section 6 of Carraro, Dörsam, Frei and Schwarz, arXiv 1706.00632: the slit and the pipette."""

from collections.abc import Iterator

from mpi4py import MPI

from fem_inverse.reproduce.electrode import pipette, slit
from fem_inverse.reproduce.findings import Finding


def findings(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Each table and figure in turn. Collective."""
    yield from slit.damped(comm, quick)
    yield from slit.linear(comm, quick)
    yield from slit.nonlinear(comm, quick)
    if quick:
        yield from pipette.skipped()
        return
    yield from pipette.algorithms(comm)
    yield from pipette.alternation(comm)
