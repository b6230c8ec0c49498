"""Minimising terms of a model's state and parameter: the base of `minimize` and `identify`."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
