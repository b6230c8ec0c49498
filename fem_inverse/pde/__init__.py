"""Models, their linearisations and solvers, point observation and meshes."""

from fem_inverse.stack import load_dolfinx
from fem_inverse.threads import limit_threads

load_dolfinx()
limit_threads()
