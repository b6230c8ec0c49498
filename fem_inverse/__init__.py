"""Inverse problems, experiment design and optimal control on FEniCSx.

Names are imported on first use, so that the command line starts without loading DOLFINx.
"""

import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_inverse import stack as _stack
from fem_inverse.errors import FemInverseError, InputError, SetupError, SolveError

if TYPE_CHECKING:
    from fem_inverse.adaptivity.adapt import adapt
    from fem_inverse.adaptivity.problem import ControlProblem
    from fem_inverse.adaptivity.result import Adaptation
    from fem_inverse.cases.running import run
    from fem_inverse.cases.sweep import sweep
    from fem_inverse.cases.sweep_result import Sweep
    from fem_inverse.identification.data import FieldData, PointData, read_points
    from fem_inverse.identification.identify import identify
    from fem_inverse.identification.problem import InverseProblem
    from fem_inverse.identification.result import Identification
    from fem_inverse.identification.synthetic import simulate
    from fem_inverse.io.stored import StoredResult, read_result
    from fem_inverse.optimize.taylor import taylor_test
    from fem_inverse.pde.domain import Domain, box
    from fem_inverse.pde.mesh_files import read_mesh
    from fem_inverse.pde.model import Model
    from fem_inverse.physics.combustion import combustion
    from fem_inverse.physics.convection_diffusion import convection_diffusion
    from fem_inverse.physics.diffusion import diffusion
    from fem_inverse.physics.elasticity import elasticity
    from fem_inverse.physics.log_diffusion import log_diffusion
    from fem_inverse.physics.pipette import Pipette
    from fem_inverse.physics.slit import slit
    from fem_inverse.sensors.layout import Layout, read_layout
    from fem_inverse.sensors.place import place_sensors
    from fem_inverse.sensors.result import SensorDesign
    from fem_inverse.sensors.sensitivities import Sensitivities, read_sensitivities, sensitivities

__version__ = "0.1.0"

__all__ = [
    "Adaptation",
    "ControlProblem",
    "Domain",
    "FemInverseError",
    "FieldData",
    "Identification",
    "InputError",
    "InverseProblem",
    "Layout",
    "Model",
    "Pipette",
    "PointData",
    "Sensitivities",
    "SensorDesign",
    "SetupError",
    "SolveError",
    "StoredResult",
    "Sweep",
    "adapt",
    "box",
    "combustion",
    "convection_diffusion",
    "diffusion",
    "elasticity",
    "identify",
    "log_diffusion",
    "place_sensors",
    "read_layout",
    "read_mesh",
    "read_points",
    "read_result",
    "read_sensitivities",
    "run",
    "sensitivities",
    "simulate",
    "slit",
    "sweep",
    "taylor_test",
]

_HOMES = {
    "Adaptation": "adaptivity.result",
    "ControlProblem": "adaptivity.problem",
    "Domain": "pde.domain",
    "FieldData": "identification.data",
    "Identification": "identification.result",
    "InverseProblem": "identification.problem",
    "Layout": "sensors.layout",
    "Model": "pde.model",
    "Pipette": "physics.pipette",
    "PointData": "identification.data",
    "Sensitivities": "sensors.sensitivities",
    "SensorDesign": "sensors.result",
    "StoredResult": "io.stored",
    "Sweep": "cases.sweep_result",
    "adapt": "adaptivity.adapt",
    "box": "pde.domain",
    "combustion": "physics.combustion",
    "convection_diffusion": "physics.convection_diffusion",
    "diffusion": "physics.diffusion",
    "elasticity": "physics.elasticity",
    "identify": "identification.identify",
    "log_diffusion": "physics.log_diffusion",
    "place_sensors": "sensors.place",
    "read_layout": "sensors.layout",
    "read_mesh": "pde.mesh_files",
    "read_points": "identification.data",
    "read_result": "io.stored",
    "read_sensitivities": "sensors.sensitivities",
    "run": "cases.running",
    "sensitivities": "sensors.sensitivities",
    "simulate": "identification.synthetic",
    "slit": "physics.slit",
    "sweep": "cases.sweep",
    "taylor_test": "optimize.taylor",
}

_APPLICATIONS = ("semg", "sensorimotor")  # packages with public names of their own

_PROGRAM = Path(sys.argv[0]).name if sys.argv else ""
_IS_COMMAND = _PROGRAM == "fem-inverse" or (_PROGRAM == "-m" and "fem_inverse" in sys.orig_argv)

if not _IS_COMMAND:  # which takes its signals first, and says itself what is missing
    if not _stack.has_dolfinx():
        warnings.warn(_stack.NO_DOLFINX, stacklevel=2)
    with suppress(ImportError, RuntimeError):  # the first use will say why
        _stack.load_mpi()


def __getattr__(name: str) -> Any:
    if name in _APPLICATIONS:
        return import_module(f"fem_inverse.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'fem_inverse' has no attribute '{name}'")
    if not _HOMES[name].startswith(("io.", "sensors.")):
        _stack.load_dolfinx()
    return getattr(import_module(f"fem_inverse.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_APPLICATIONS]
