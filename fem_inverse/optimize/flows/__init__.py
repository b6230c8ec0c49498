"""Optimisers that follow a differential equation to its rest."""
