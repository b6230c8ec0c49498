"""Helpers for PETSc's vectors, matrices and options, which need no DOLFINx."""
