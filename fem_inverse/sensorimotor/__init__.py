"""Costs and noise of human movement, by inverse stochastic optimal control."""

from fem_inverse.sensorimotor.files import read_reaches, write_moments
from fem_inverse.sensorimotor.forward import Policy
from fem_inverse.sensorimotor.inverse import identify
from fem_inverse.sensorimotor.moments import Moments
from fem_inverse.sensorimotor.parameters import Cost, Noise
from fem_inverse.sensorimotor.reach import planar_reach
from fem_inverse.sensorimotor.result import Inference
from fem_inverse.sensorimotor.system import System
from fem_inverse.sensorimotor.trials.preparation import prepare_reaches

__all__ = [
    "Cost",
    "Inference",
    "Moments",
    "Noise",
    "Policy",
    "System",
    "identify",
    "planar_reach",
    "prepare_reaches",
    "read_reaches",
    "write_moments",
]
