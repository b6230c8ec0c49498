"""Section 6 of the paper on sparse sensor placement by measures: its two examples."""

from collections.abc import Iterator
from functools import cache, partial

from mpi4py import MPI

from fem_inverse.reproduce.findings import Finding
from fem_inverse.reproduce.sensors import convection, diffusion


def findings(comm: MPI.Intracomm, quick: bool) -> Iterator[Finding]:
    """Each table and figure in turn. Collective."""
    example = cache(partial(convection.example, comm))
    yield from convection.variances(example(9))
    yield from convection.algorithms(example(9), quick)
    yield from convection.meshes(example, quick)
    example.cache_clear()
    yield from diffusion.supports(comm, quick)
    yield from diffusion.path(comm)
