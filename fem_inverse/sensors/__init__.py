"""Where to measure: sparse optimal designs for any model, with a bound on their error."""

from fem_inverse.stack import load_petsc

load_petsc()  # DOLFINx waits for a model, since a matrix of sensitivities needs none
