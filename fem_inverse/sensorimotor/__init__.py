"""Costs and noise of human movement, by inverse stochastic optimal control."""

from lazy_loader import attach_stub

__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
