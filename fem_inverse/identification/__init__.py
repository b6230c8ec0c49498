"""What the parameter of a model is, given measurements of its state."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
