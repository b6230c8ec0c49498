"""Finite elements on one mesh: spaces, forms, boundary conditions and point values."""

from fem_inverse.stack import load_dolfinx
from fem_inverse.threads import limit_threads

load_dolfinx()
limit_threads()
