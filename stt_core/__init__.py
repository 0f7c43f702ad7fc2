"""Scale transition theory: regional dynamics = mean field + nonlinearity × spatial variation.

The names here, ``stt_core.plot``, ``stt_core.toolkit`` and ``stt_core.embed.bmi`` are the public
interface. Those that live in a plugin load on first use.
"""

import contextlib
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from stt_core import released
from stt_core.averaging.averagers import Exact, MonteCarlo, Quadratic
from stt_core.averaging.fitness import fitness_view
from stt_core.checks import Check
from stt_core.columns.table_checks import TableChecks
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.functions import analyse, decompose
from stt_core.interfaces.averager import Averager, Terms
from stt_core.interfaces.estimator import Declaration, Estimator, Finding, Simulated
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.interfaces.question import Question
from stt_core.interfaces.spatial_variation import Occasions, PatchTable, Rule, SpatialVariation
from stt_core.layouts import Layout
from stt_core.lazy import on_first_use
from stt_core.models.formula import FormulaModel
from stt_core.models.function import FunctionModel
from stt_core.quantities import Parameter, Variable
from stt_core.result import add_standing, checks_of, make_result, record
from stt_core.sections import key
from stt_core.study.samples import SampleMoments
from stt_core.study.steps import Step
from stt_core.summary import Summary
from stt_core.variation.bounded import Beta, Uniform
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

if TYPE_CHECKING:
    from stt_core.released import (
        Calibration,
        Closure,
        Community,
        Components,
        ConstantCV,
        FixedVariance,
        Kernel,
        Landscape,
        LatentVariation,
        Likelihood,
        MomentEquations,
        NegativeBinomialVariance,
        ProportionalVariance,
        RegionalModel,
        RemovalExperiment,
        Simex,
        Species,
        TaylorLaw,
        TaylorVariance,
        coexist,
        compare,
        compete,
        components,
        equations,
        equilibria,
        equilibrium_effects,
        export,
        fit,
        fitted_model,
        grid,
        latex,
        load,
        plan,
        production_curve,
        read_table,
        sample_patches,
        save,
        simulate,
        stability_sweep,
        summarise,
        trajectory,
    )

__all__ = [
    "Averager",
    "Beta",
    "Calibration",
    "Check",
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
    "Layout",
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
    "Question",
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
    "Summary",
    "TableChecks",
    "TaylorLaw",
    "TaylorVariance",
    "Terms",
    "TwoPoint",
    "Uniform",
    "Variable",
    "__version__",
    "add_standing",
    "analyse",
    "checks_of",
    "coexist",
    "compare",
    "compete",
    "components",
    "decompose",
    "equations",
    "equilibria",
    "equilibrium_effects",
    "export",
    "fit",
    "fitness_view",
    "fitted_model",
    "from_scipy",
    "grid",
    "key",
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

if not TYPE_CHECKING:
    _load = on_first_use(globals())

    def __getattr__(name: str) -> object:
        if name == "plot":
            return import_module("stt_core.plot")
        return _load(name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


if "IPython" in sys.modules:
    with contextlib.suppress(ImportError):
        released.show_in_notebooks()
