"""The best control of any model, and the error in a goal, on meshes adapted to it."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
