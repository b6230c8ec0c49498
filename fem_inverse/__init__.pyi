"""The public names. `__init__.py` reads this file, and imports each on its first use."""

from . import semg as semg, sensorimotor as sensorimotor
from .adaptivity.adapt import adapt as adapt
from .adaptivity.problem import ControlProblem as ControlProblem
from .adaptivity.result import Adaptation as Adaptation
from .cases.running import run as run
from .control.constraints import Constraint as Constraint
from .control.integrals import integral as integral
from .control.minimize import minimize as minimize
from .control.point_values import point_value as point_value
from .control.problem import ReducedProblem as ReducedProblem
from .control.result import Optimum as Optimum
from .control.terms import Term as Term
from .errors import (
    FemInverseError as FemInverseError,
    InputError as InputError,
    SetupError as SetupError,
    SolveError as SolveError,
)
from .fem.time import dt as dt
from .identification.data import (
    FieldData as FieldData,
    PointData as PointData,
    read_points as read_points,
)
from .identification.helmholtz.inversion import helmholtz_inversion as helmholtz_inversion
from .identification.helmholtz.result import HelmholtzInversion as HelmholtzInversion
from .identification.identify import identify as identify
from .identification.priors.prior import Prior as Prior, gaussian as gaussian, matern as matern
from .identification.problem import InverseProblem as InverseProblem
from .identification.reactions import Reaction as Reaction
from .identification.readings import (
    Change as Change,
    FunctionalData as FunctionalData,
    Readings as Readings,
)
from .identification.result import Identification as Identification
from .identification.synthetic import simulate as simulate
from .mesh.domain import Domain as Domain, box as box
from .mesh.files import read_mesh as read_mesh
from .optimize.taylor import taylor_test as taylor_test
from .pde.complex_model import ComplexModel as ComplexModel
from .pde.model import Model as Model
from .pde.transient.trajectory import Trajectory as Trajectory
from .physics.combustion import combustion as combustion
from .physics.convection_diffusion import convection_diffusion as convection_diffusion
from .physics.diffusion import diffusion as diffusion
from .physics.elasticity import elasticity as elasticity
from .physics.harmonic_elasticity import harmonic_elasticity as harmonic_elasticity
from .physics.hyperelasticity import hyperelasticity as hyperelasticity
from .physics.log_diffusion import log_diffusion as log_diffusion
from .physics.orthotropic_plate import orthotropic_plate as orthotropic_plate
from .physics.pipette import Pipette as Pipette
from .physics.shear_waves import shear_waves as shear_waves
from .physics.slit import slit as slit
from .results.stored import StoredResult as StoredResult, read_result as read_result
from .sensors.layout import Layout as Layout, read_layout as read_layout
from .sensors.place import place_sensors as place_sensors
from .sensors.result import SensorDesign as SensorDesign
from .sensors.sensitivities import (
    Sensitivities as Sensitivities,
    read_sensitivities as read_sensitivities,
    sensitivities as sensitivities,
)
from .standard_errors import StandardErrors as StandardErrors
from .sweeps.result import Sweep as Sweep
from .sweeps.run import sweep as sweep
from .uncertainty.posterior import posterior as posterior
from .uncertainty.result import Posterior as Posterior

__version__: str
