"""Where to measure: sparse optimal designs for any model, with a bound on their error."""

from fem_inverse import pde  # noqa: F401  # first, as it loads DOLFINx with care
