"""The tables of chapters 5 and 6 of Eluyefa's thesis on elastography and the heavy ball."""

from collections.abc import Iterator

from mpi4py import MPI

from fem_inverse.reproduce.elastography import accuracy, effort
from fem_inverse.reproduce.elastography.examples import Example
from fem_inverse.reproduce.findings import Finding


def findings(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Each table and figure in turn. Collective."""
    examples = {f"elastic {i}": Example(f"elastic-{i}", comm, ["model.degree=1"]) for i in (1, 2)}
    examples |= {f"scalar {i}": Example(f"scalar-{i}", comm) for i in (1, 2, 3)}
    for study in (
        accuracy.errors,
        accuracy.eigenvalues,
        accuracy.noise,
        effort.steps,
        effort.hessians,
        effort.times,
    ):
        yield from study(examples, quick)
