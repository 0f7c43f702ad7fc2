"""Scale transition theory: regional dynamics = mean field + nonlinearity × spatial variation.

The names here, ``stt_core.plot`` and ``stt_core.embed.bmi`` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from stt_core.averaging.averagers import Exact, MonteCarlo, Quadratic
from stt_core.averaging.fitness import fitness_view
from stt_core.coexistence.community import Community, Species, compete
from stt_core.dynamics.closures import (
    Closure,
    ConstantCV,
    FixedVariance,
    NegativeBinomialVariance,
    ProportionalVariance,
    TaylorVariance,
)
from stt_core.dynamics.equilibria import equilibria, equilibrium_effects, stability_sweep
from stt_core.dynamics.moments import MomentEquations
from stt_core.dynamics.regional import RegionalModel
from stt_core.dynamics.trajectories import production_curve
from stt_core.embed.equations import equations, latex
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.estimation.components.estimator import Components
from stt_core.estimation.components.moments import SampleMoments
from stt_core.estimation.fitting import fitted_model
from stt_core.estimation.fitting.calibration import Calibration
from stt_core.estimation.fitting.latent import LatentVariation
from stt_core.estimation.fitting.likelihood import Likelihood
from stt_core.estimation.fitting.simex import Simex
from stt_core.estimation.removal.estimator import RemovalExperiment
from stt_core.estimation.taylor import TaylorLaw
from stt_core.grids.maps import grid
from stt_core.interfaces import (
    Averager,
    Declaration,
    Estimator,
    Finding,
    LocalModel,
    Occasions,
    PatchTable,
    Process,
    Rule,
    Simulated,
    SpatialVariation,
    Terms,
)
from stt_core.landscapes.kernels import Kernel
from stt_core.landscapes.patches import Landscape
from stt_core.landscapes.sampling import sample_patches
from stt_core.models.formula import FormulaModel
from stt_core.models.function import FunctionModel
from stt_core.output.notebooks import show_in_notebooks as _show_in_notebooks
from stt_core.output.storage import load, save
from stt_core.output.summaries import summarise
from stt_core.planning.power import plan
from stt_core.quantities import Parameter, Variable
from stt_core.result import add_standing, make_result, record
from stt_core.study.comparison import compare
from stt_core.study.functions import analyse, coexist, components, decompose, fit, simulate
from stt_core.study.questions.trajectory import trajectory
from stt_core.study.steps import Step
from stt_core.tables.reader import read_table
from stt_core.variation.discrete import Discrete, NegativeBinomial, Poisson, TwoPoint
from stt_core.variation.distributions import Distribution, Gamma, Lognormal, Normal
from stt_core.variation.formulas import FormulaMoments
from stt_core.variation.joint import Joint
from stt_core.variation.measured import MeasuredCovariance
from stt_core.variation.moments import Moments
from stt_core.variation.nested import Nested
from stt_core.variation.sample import Sample
from stt_core.variation.scipy_laws import from_scipy
from stt_core.version import __version__

__all__ = [
    "Averager",
    "Calibration",
    "Closure",
    "Community",
    "Components",
    "ConstantCV",
    "Declaration",
    "Discrete",
    "Distribution",
    "Estimator",
    "Exact",
    "Finding",
    "FixedVariance",
    "FormulaModel",
    "FormulaMoments",
    "FunctionModel",
    "Gamma",
    "InputError",
    "Joint",
    "Kernel",
    "Landscape",
    "LatentVariation",
    "Likelihood",
    "LocalModel",
    "Lognormal",
    "MeasuredCovariance",
    "MomentEquations",
    "Moments",
    "MonteCarlo",
    "NegativeBinomial",
    "NegativeBinomialVariance",
    "Nested",
    "Normal",
    "Occasions",
    "Parameter",
    "PatchTable",
    "Poisson",
    "Process",
    "ProportionalVariance",
    "Quadratic",
    "RegionalModel",
    "RemovalExperiment",
    "Rule",
    "Sample",
    "SampleMoments",
    "ScaleTransitionWarning",
    "Simex",
    "Simulated",
    "SpatialVariation",
    "Species",
    "Step",
    "TaylorLaw",
    "TaylorVariance",
    "Terms",
    "TwoPoint",
    "Variable",
    "__version__",
    "add_standing",
    "analyse",
    "coexist",
    "compare",
    "compete",
    "components",
    "decompose",
    "equations",
    "equilibria",
    "equilibrium_effects",
    "fit",
    "fitness_view",
    "fitted_model",
    "from_scipy",
    "grid",
    "latex",
    "load",
    "make_result",
    "plan",
    "production_curve",
    "read_table",
    "record",
    "sample_patches",
    "save",
    "simulate",
    "stability_sweep",
    "summarise",
    "trajectory",
]

_show_in_notebooks()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plot":  # On first use, since Matplotlib is slow to import.
            return import_module("stt_core.plot")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
