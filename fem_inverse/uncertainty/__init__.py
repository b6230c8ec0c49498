"""How sure an identified parameter is."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
