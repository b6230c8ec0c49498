"""`Model`: a PDE with its parameter, its solution and its derivatives."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
