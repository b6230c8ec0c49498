"""The weak forms of the built-in PDEs."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
