"""The helpers that a method may import from the core, beside its public names.

A system, or a question that writes ``answer``, needs none of them. The manual lists them by job.
"""

from stt_core.averaging.averagers import OverPatches
from stt_core.averaging.decomposition import (
    DIMENSIONS,
    Methods,
    choose_averagers,
    decomposition_arrays,
    label,
    pair_up,
)
from stt_core.averaging.diagnostics import POOR, is_poor, poor_approximation, shape_warnings
from stt_core.averaging.expectation import error_in_tails, not_finite, settled_rule
from stt_core.averaging.sweeps import Sweep, free_name
from stt_core.averaging.terms import (
    MECHANISMS,
    Term,
    list_terms,
    means_of,
    mechanism,
    split,
    term_coordinates,
    variable_coordinates,
    varying_in,
)
from stt_core.columns.absences import blanks_look_like_zeros
from stt_core.columns.arrays import (
    Codes,
    Columns,
    as_named_columns,
    as_table,
    code_for_missing,
    column_named,
    columns_listed,
    find_column,
    is_written_once,
    labels_in,
    lies_within,
    match_inputs,
    name_rows,
    near_twins,
    nest_codes,
    numbers_in,
    select,
    source_of,
    split_path,
    standing_of,
    unit_codes,
    with_notes,
)
from stt_core.columns.chains import Chains
from stt_core.columns.filtering import as_labels, filter_rows, would_keep
from stt_core.columns.in_words import rows_in_words
from stt_core.columns.kinds import has_scattered_gaps, is_time, surely_lacks_zeros
from stt_core.columns.likeness import likeness
from stt_core.columns.names import LABELS, kind_of, kind_of_numbers, words_in
from stt_core.columns.numerals import MISSING, looks_numeric, marks_shown, plain, to_numbers
from stt_core.columns.structure import Structure
from stt_core.columns.survey import select_survey
from stt_core.errors import require_known, unknown_name
from stt_core.functions import study_from
from stt_core.grouped import split_groups
from stt_core.interfaces.estimator import Numbers
from stt_core.interfaces.spatial_variation import Measurement
from stt_core.interfaces.vectorised import MaybeVectorised
from stt_core.layouts import ReadBack
from stt_core.models.bundle import Bundle
from stt_core.models.combined import ProcessModel, Total, add_models
from stt_core.models.expression import FUNCTIONS, OPERATIONS, Builder
from stt_core.models.formula import without
from stt_core.models.parser import has_definitions, parse, tokens_of
from stt_core.names import Name
from stt_core.numerics.bootstrap import corrected_interval
from stt_core.numerics.parallel import dask_client, each_result
from stt_core.numerics.progress import progress_bar, progress_shown, require_memory
from stt_core.numerics.roots import increasing_root, root_between
from stt_core.quantities import (
    BOUNDS,
    Array,
    Order,
    Over,
    Role,
    Values,
    as_texts,
    base_and_subscripts,
    check_level,
    decimals_for,
    figure,
    named,
    one_of,
    rounded,
    split_names,
    whole,
)
from stt_core.references import bibliography, cited_in
from stt_core.result import (
    add_warnings,
    best_method,
    describe_model,
    lines,
    quantity_of,
    resolve_seed,
    swept_dimensions,
    to_json,
    warnings_of,
    with_inputs,
)
from stt_core.routes import spell
from stt_core.sections import Limit, Section
from stt_core.study.batched import BatchedQuestion
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.intervals import plain_intervals
from stt_core.study.parameters import SharedParameter
from stt_core.study.runner import Parts, run
from stt_core.study.sample_checks import (
    heavy_tails,
    lacking_a_tail,
    sample_declaration,
    serial_correlation,
    series_note,
)
from stt_core.study.samples import SampleFinding
from stt_core.study.specification import Averaging, IntervalMethod, Study
from stt_core.study.standalone import each_group, estimate_alone, estimate_groups, moment_draws
from stt_core.study.statistic import AcrossGroups, Statistic
from stt_core.study.steps import FittedStep
from stt_core.study.swept_names import swept_quantities, with_settings
from stt_core.study.terms import TermsStatistic
from stt_core.variation.copula import reachable
from stt_core.variation.counting import count_advice, counting_note, noise_share
from stt_core.variation.families import (
    Family,
    family_name,
    family_named,
    member_of,
    with_distribution,
)
from stt_core.variation.joint import joined, marginal
from stt_core.variation.moments import check_possible, correlation_of, matrix_of
from stt_core.variation.pointwise import bound_to, moved, shifted_and_stretched
from stt_core.variation.rules import check_count, grouped_rule, normal_nodes, product, sobol_sets
from stt_core.variation.sample import Points, samples_in
from stt_core.variation.scales import by_process

__all__ = [
    "BOUNDS",
    "DIMENSIONS",
    "FUNCTIONS",
    "LABELS",
    "MECHANISMS",
    "MISSING",
    "OPERATIONS",
    "POOR",
    "AcrossGroups",
    "Array",
    "Averaging",
    "BatchedQuestion",
    "Builder",
    "Bundle",
    "Chains",
    "Codes",
    "Columns",
    "Draws",
    "Estimates",
    "Family",
    "FittedStep",
    "IntervalMethod",
    "Limit",
    "MaybeVectorised",
    "Measurement",
    "Methods",
    "Name",
    "Numbers",
    "Order",
    "Over",
    "OverPatches",
    "Parts",
    "Points",
    "ProcessModel",
    "ReadBack",
    "Role",
    "SampleFinding",
    "Scenario",
    "Section",
    "SharedParameter",
    "Statistic",
    "Structure",
    "Study",
    "Sweep",
    "Term",
    "TermsStatistic",
    "Total",
    "Values",
    "add_models",
    "add_warnings",
    "as_labels",
    "as_named_columns",
    "as_table",
    "as_texts",
    "base_and_subscripts",
    "best_method",
    "bibliography",
    "blanks_look_like_zeros",
    "bound_to",
    "by_process",
    "check_count",
    "check_level",
    "check_possible",
    "choose_averagers",
    "cited_in",
    "code_for_missing",
    "column_named",
    "columns_listed",
    "corrected_interval",
    "correlation_of",
    "count_advice",
    "counting_note",
    "dask_client",
    "decimals_for",
    "decomposition_arrays",
    "describe_model",
    "each_group",
    "each_result",
    "error_in_tails",
    "estimate_alone",
    "estimate_groups",
    "family_name",
    "family_named",
    "figure",
    "filter_rows",
    "find_column",
    "free_name",
    "grouped_rule",
    "has_definitions",
    "has_scattered_gaps",
    "heavy_tails",
    "increasing_root",
    "is_poor",
    "is_time",
    "is_written_once",
    "joined",
    "kind_of",
    "kind_of_numbers",
    "label",
    "labels_in",
    "lacking_a_tail",
    "lies_within",
    "likeness",
    "lines",
    "list_terms",
    "looks_numeric",
    "marginal",
    "marks_shown",
    "match_inputs",
    "matrix_of",
    "means_of",
    "mechanism",
    "member_of",
    "moment_draws",
    "moved",
    "name_rows",
    "named",
    "near_twins",
    "nest_codes",
    "noise_share",
    "normal_nodes",
    "not_finite",
    "numbers_in",
    "one_of",
    "pair_up",
    "parse",
    "plain",
    "plain_intervals",
    "poor_approximation",
    "product",
    "progress_bar",
    "progress_shown",
    "quantity_of",
    "reachable",
    "require_known",
    "require_memory",
    "resolve_seed",
    "root_between",
    "rounded",
    "rows_in_words",
    "run",
    "sample_declaration",
    "samples_in",
    "select",
    "select_survey",
    "serial_correlation",
    "series_note",
    "settled_rule",
    "shape_warnings",
    "shifted_and_stretched",
    "sobol_sets",
    "source_of",
    "spell",
    "split",
    "split_groups",
    "split_names",
    "split_path",
    "standing_of",
    "study_from",
    "surely_lacks_zeros",
    "swept_dimensions",
    "swept_quantities",
    "term_coordinates",
    "to_json",
    "to_numbers",
    "tokens_of",
    "unit_codes",
    "unknown_name",
    "variable_coordinates",
    "varying_in",
    "warnings_of",
    "whole",
    "with_distribution",
    "with_inputs",
    "with_notes",
    "with_settings",
    "without",
    "words_in",
    "would_keep",
]
