"""Scale transition theory: regional dynamics = mean field + nonlinearity × spatial variation."""

# ruff: noqa: F403
from stt_core.averaging import *
from stt_core.coexistence import *
from stt_core.comparison import *
from stt_core.dynamics import *
from stt_core.embed import *
from stt_core.errors import InputError as InputError
from stt_core.errors import ScaleTransitionWarning as ScaleTransitionWarning
from stt_core.estimation.components import *
from stt_core.estimation.fitting import *
from stt_core.estimation.removal import *
from stt_core.estimation.uncertainty import *
from stt_core.interfaces import Averager as Averager
from stt_core.interfaces import Estimator as Estimator
from stt_core.interfaces import LocalModel as LocalModel
from stt_core.interfaces import Process as Process
from stt_core.interfaces import Rule as Rule
from stt_core.interfaces import SpatialVariation as SpatialVariation
from stt_core.interfaces import Terms as Terms
from stt_core.io import *
from stt_core.models import *
from stt_core.quantities import Parameter as Parameter
from stt_core.quantities import Variable as Variable
from stt_core.result import make_result as make_result
from stt_core.result import record as record
from stt_core.simulation import *
from stt_core.variation import *
from stt_core.version import __version__ as __version__
