from .files import read_reaches as read_reaches, write_moments as write_moments
from .forward import Policy as Policy
from .inverse import identify as identify
from .moments import Moments as Moments
from .parameters import Cost as Cost, Noise as Noise
from .reach import planar_reach as planar_reach
from .result import Inference as Inference
from .system import System as System
from .trials.preparation import prepare_reaches as prepare_reaches
