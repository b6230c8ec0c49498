"""Motor units from surface EMG: a limb, its electrodes' responses, and the fit of fibres."""

from fem_inverse import fem  # noqa: F401  # first, as it loads DOLFINx with care
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.files import (
    read_electrodes,
    read_firings,
    read_signals,
    spike_triggered_average,
    write_signals,
)
from fem_inverse.semg.forward.responses import Responses, impulse_responses
from fem_inverse.semg.limb import Conductivity, Limb
from fem_inverse.semg.location import locate
from fem_inverse.semg.meshed_limb import MeshedLimb
from fem_inverse.semg.result import MotorUnit, MotorUnits
from fem_inverse.semg.signals import Signals
from fem_inverse.semg.source import Source

__all__ = [
    "Conductivity",
    "Electrodes",
    "Fibre",
    "Limb",
    "MeshedLimb",
    "MotorUnit",
    "MotorUnits",
    "Responses",
    "Signals",
    "Source",
    "impulse_responses",
    "locate",
    "read_electrodes",
    "read_firings",
    "read_signals",
    "spike_triggered_average",
    "write_signals",
]
