"""The table of released names that live outside the core. It is the core's one mention of a plugin.

Each loads on first use. ``plot_X`` is ``stt_core.plot.X``, and ``PositionedSample`` is what serves
a ``Sample`` that has a ``position``.
"""

# ruff: noqa: F401

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from stt_core.errors import MissingPluginError
from stt_core.lazy import on_first_use

# Type checkers read these imports. At run time, lazy.py carries each out on its first use.
if TYPE_CHECKING:
    from stt_methods.coexistence.community import Community as Community
    from stt_methods.coexistence.community import Species as Species
    from stt_methods.coexistence.community import compete as compete
    from stt_methods.coexistence.figures import pairs as plot_pairs
    from stt_methods.coexistence.figures import partition as plot_partition
    from stt_methods.coexistence.functions import coexist as coexist
    from stt_methods.comparison.comparing import compare as compare
    from stt_methods.comparison.figures import comparison as plot_comparison
    from stt_methods.comparison.figures import curvature as plot_curvature
    from stt_methods.comparison.sources import compare as compare_systems
    from stt_methods.dynamics.closures import Closure as Closure
    from stt_methods.dynamics.closures import ConstantCV as ConstantCV
    from stt_methods.dynamics.closures import FixedVariance as FixedVariance
    from stt_methods.dynamics.closures import NegativeBinomialVariance as NegativeBinomialVariance
    from stt_methods.dynamics.closures import ProportionalVariance as ProportionalVariance
    from stt_methods.dynamics.closures import TaylorVariance as TaylorVariance
    from stt_methods.dynamics.equilibria import equilibrium_effects as equilibrium_effects
    from stt_methods.dynamics.equilibria import stability_sweep as stability_sweep
    from stt_methods.dynamics.figures import curve as plot_curve
    from stt_methods.dynamics.figures import effects as plot_effects
    from stt_methods.dynamics.figures import production as plot_production
    from stt_methods.dynamics.figures import stability as plot_stability
    from stt_methods.dynamics.functions import equilibria as equilibria
    from stt_methods.dynamics.moments import MomentEquations as MomentEquations
    from stt_methods.dynamics.regional import RegionalModel as RegionalModel
    from stt_methods.dynamics.statistics.trajectory import trajectory as trajectory
    from stt_methods.dynamics.systems import regional_model as regional_model
    from stt_methods.dynamics.trajectories import production_curve as production_curve
    from stt_methods.embed.bmi import RegionalBmi as RegionalBmi
    from stt_methods.embed.equations import equations as equations
    from stt_methods.embed.equations import latex as latex
    from stt_methods.embed.export import export as export
    from stt_methods.embed.systems import SystemBmi as SystemBmi
    from stt_methods.fitting.calibration import Calibration as Calibration
    from stt_methods.fitting.figures import fit as plot_fit
    from stt_methods.fitting.functions import fit as fit
    from stt_methods.fitting.latent import LatentVariation as LatentVariation
    from stt_methods.fitting.likelihood import Likelihood as Likelihood
    from stt_methods.fitting.simex import Simex as Simex
    from stt_methods.fitting.stored import fitted_model as fitted_model
    from stt_methods.grids.figures import grain as plot_grain
    from stt_methods.grids.figures import maps as plot_maps
    from stt_methods.grids.maps import Accessor as Accessor
    from stt_methods.grids.maps import grid as grid
    from stt_methods.landscapes.figures import landscape as plot_landscape
    from stt_methods.landscapes.figures import trajectory as plot_trajectory
    from stt_methods.landscapes.figures import unfolding as plot_unfolding
    from stt_methods.landscapes.functions import simulate as simulate
    from stt_methods.landscapes.kernels import Kernel as Kernel
    from stt_methods.landscapes.patches import Landscape as Landscape
    from stt_methods.landscapes.sampling import sample_patches as sample_patches
    from stt_methods.landscapes.systems import simulate as simulate_system
    from stt_methods.planning.figures import plan as plot_plan
    from stt_methods.planning.power import plan as plan
    from stt_methods.planning.studies import plan_study as plan_study
    from stt_methods.removal.estimator import RemovalExperiment as RemovalExperiment
    from stt_methods.removal.figures import removal as plot_removal
    from stt_methods.reports.notebooks import show_in_notebooks as show_in_notebooks
    from stt_methods.surveys.estimator import Components as Components
    from stt_methods.surveys.figures import distribution as plot_distribution
    from stt_methods.surveys.figures import levels as plot_levels
    from stt_methods.surveys.functions import components as components
    from stt_methods.surveys.series import SeriesFinding as PositionedSample
    from stt_methods.tables.inspection.absences import (
        blanks_look_like_zeros as blanks_look_like_zeros,
    )
    from stt_methods.tables.inspection.column_names import LABEL_KINDS as LABEL_KINDS
    from stt_methods.tables.inspection.column_names import kind_from_name as kind_from_name
    from stt_methods.tables.inspection.column_names import (
        kind_of_numeric_column as kind_of_numeric_column,
    )
    from stt_methods.tables.inspection.count_noise import count_advice as count_advice
    from stt_methods.tables.inspection.count_noise import count_noise_warning as count_noise_warning
    from stt_methods.tables.inspection.count_noise import noise_share as noise_share
    from stt_methods.tables.inspection.kinds import has_scattered_gaps as has_scattered_gaps
    from stt_methods.tables.inspection.kinds import is_time as is_time
    from stt_methods.tables.inspection.kinds import surely_lacks_zeros as surely_lacks_zeros
    from stt_methods.tables.inspection.label_effects import label_effect as label_effect
    from stt_methods.tables.inspection.slips import is_written_once as is_written_once
    from stt_methods.tables.inspection.slips import missing_value_code as missing_value_code
    from stt_methods.tables.inspection.slips import similar_label_warnings as similar_label_warnings
    from stt_methods.tables.inspection.structure import Structure as Structure
    from stt_methods.tables.numerals import decimal_marks_in as decimal_marks_in
    from stt_methods.tables.numerals import looks_numeric as looks_numeric
    from stt_methods.tables.numerals import to_numbers as to_numbers
    from stt_methods.tables.reader import read_table as read_table
    from stt_methods.taylor.law import TaylorLaw as TaylorLaw
    from stt_registry.catalogue import registry as registry
    from stt_registry.figures.groups import groups as plot_groups
    from stt_registry.figures.results import figures as plot_figures
    from stt_registry.figures.sweeps import sweep as plot_sweep
    from stt_registry.figures.terms import local_curve as plot_local_curve
    from stt_registry.figures.terms import terms as plot_terms
    from stt_registry.storage import load as load
    from stt_registry.storage import save as save
    from stt_registry.summaries.results import summarise as summarise

HEADINGS = ("dynamics", "curve", "simulation", "coexistence")
"""The questions that ``analyse`` has arguments for, in the order of their results."""

_load = on_first_use(globals())

if not TYPE_CHECKING:
    __getattr__ = _load


for _register in (xr.register_dataarray_accessor, xr.register_dataset_accessor):
    _register("stt")(lambda data: _load("Accessor")(data))  # type: ignore[no-untyped-call, unused-ignore]


def offered(kind: str) -> Mapping[str, Any]:
    """Give what plugins offer of one kind, by name; nothing, if there is no registry."""
    try:
        installed = _load("registry")
    except MissingPluginError:
        return {}
    offers: Mapping[str, Any] = installed().offered(kind)
    return offers
