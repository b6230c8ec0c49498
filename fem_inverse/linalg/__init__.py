"""Linear solvers for finite element matrices: direct, iterative and multigrid."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
