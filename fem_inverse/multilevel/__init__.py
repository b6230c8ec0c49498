"""Refining and coarsening a mesh, and carrying a model to the new one."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
