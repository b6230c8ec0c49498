from .design import choose_electrodes as choose_electrodes
from .electrodes import Electrodes as Electrodes
from .fibre import Fibre as Fibre
from .files import (
    read_electrodes as read_electrodes,
    read_firings as read_firings,
    read_signals as read_signals,
    spike_triggered_average as spike_triggered_average,
    write_signals as write_signals,
)
from .forward.responses import Responses as Responses, impulse_responses as impulse_responses
from .limb import Conductivity as Conductivity, Limb as Limb
from .location import locate as locate
from .meshed_limb import MeshedLimb as MeshedLimb
from .result import MotorUnit as MotorUnit, MotorUnits as MotorUnits
from .signals import Signals as Signals
from .source import Source as Source
