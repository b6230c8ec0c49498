"""Domains: meshes with named boundaries and regions, from boxes and files."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
