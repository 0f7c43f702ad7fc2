"""Checking a question's keys, running a study, and answering on its draws."""

from stt_core.functions import study_from_arguments
from stt_core.interfaces.estimator import Numbers
from stt_core.interfaces.vectorised import MaybeVectorised
from stt_core.numerics.bootstrap import corrected_interval
from stt_core.numerics.parallel import dask_client, run_tasks
from stt_core.numerics.progress import require_memory
from stt_core.quantities import as_integer, as_texts, check_level, one_of, require_mapping
from stt_core.sections import Limit, Section
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.groups import estimate_alone, estimate_groups, run_each_group
from stt_core.study.intervals import interval_bounds, moment_draws
from stt_core.study.parameters import SharedParameter
from stt_core.study.runner import BatchedQuestion, ResultsByName, execute_study
from stt_core.study.samples import (
    SampleFinding,
    few_units_warnings,
    heavy_tail_warnings,
    sample_declaration,
    serial_correlation,
    serial_correlation_warning,
)
from stt_core.study.specification import Averaging, IntervalMethod, Study
from stt_core.study.statistics import AcrossGroups, Statistic
from stt_core.study.steps import FittedStep
from stt_core.study.sweep_names import swept_quantities, with_settings
from stt_core.study.terms import TermsStatistic

__all__ = [
    "AcrossGroups",
    "Averaging",
    "BatchedQuestion",
    "Draws",
    "Estimates",
    "FittedStep",
    "IntervalMethod",
    "Limit",
    "MaybeVectorised",
    "Numbers",
    "ResultsByName",
    "SampleFinding",
    "Scenario",
    "Section",
    "SharedParameter",
    "Statistic",
    "Study",
    "TermsStatistic",
    "as_integer",
    "as_texts",
    "check_level",
    "corrected_interval",
    "dask_client",
    "estimate_alone",
    "estimate_groups",
    "execute_study",
    "few_units_warnings",
    "heavy_tail_warnings",
    "interval_bounds",
    "moment_draws",
    "one_of",
    "require_mapping",
    "require_memory",
    "run_each_group",
    "run_tasks",
    "sample_declaration",
    "serial_correlation",
    "serial_correlation_warning",
    "study_from_arguments",
    "swept_quantities",
    "with_settings",
]
