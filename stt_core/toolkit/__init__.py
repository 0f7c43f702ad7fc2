"""The helpers that a method may import, in a module for each job.

The names below are those of release 0.4.0. They keep working as aliases, and new code does not use
them.
"""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_core.averaging.averagers import OverPatches
    from stt_core.averaging.decomposition import DECOMPOSITION_DIMENSIONS as DIMENSIONS
    from stt_core.averaging.decomposition import Methods, choose_averagers, decomposition_arrays
    from stt_core.averaging.decomposition import label_decomposition as label
    from stt_core.averaging.decomposition import match_model_to_variation as pair_up
    from stt_core.averaging.diagnostics import POOR_RELATIVE_ERROR as POOR
    from stt_core.averaging.diagnostics import approximation_warnings as poor_approximation
    from stt_core.averaging.diagnostics import is_poor_approximation as is_poor
    from stt_core.averaging.diagnostics import shape_warnings
    from stt_core.averaging.expectation import converged_rule as settled_rule
    from stt_core.averaging.expectation import not_finite_error as not_finite
    from stt_core.averaging.sweeps import Sweep
    from stt_core.averaging.sweeps import free_dimension_name as free_name
    from stt_core.averaging.terms import MECHANISMS, Term, list_terms, term_coordinates
    from stt_core.averaging.terms import compute_terms as split
    from stt_core.averaging.terms import input_means as means_of
    from stt_core.averaging.terms import mechanism_name as mechanism
    from stt_core.averaging.terms import varying_inputs as varying_in
    from stt_core.columns.arrays import Codes, nest_codes, unit_codes
    from stt_core.columns.arrays import is_nested_in as lies_within
    from stt_core.columns.arrays import label_codes as labels_in
    from stt_core.columns.arrays import numeric_column as numbers_in
    from stt_core.columns.chains import Chains
    from stt_core.columns.filtering import as_labels, filter_rows
    from stt_core.columns.filtering import meets_conditions as would_keep
    from stt_core.columns.lookup import as_named_columns, as_table, find_column, match_inputs
    from stt_core.columns.lookup import format_rows as name_rows
    from stt_core.columns.lookup import require_column as column_named
    from stt_core.columns.lookup import split_column_list as columns_listed
    from stt_core.columns.lookup import split_levels as split_path
    from stt_core.columns.lookup import table_standing as standing_of
    from stt_core.columns.lookup import words_in_name as words_in
    from stt_core.columns.numerals import MISSING_TEXTS as MISSING
    from stt_core.columns.numerals import normalise_text as plain
    from stt_core.columns.provenance import table_name as source_of
    from stt_core.columns.provenance import with_notes
    from stt_core.columns.usable_rows import Columns, select_survey
    from stt_core.columns.usable_rows import describe_rows as rows_in_words
    from stt_core.columns.usable_rows import select_columns as select
    from stt_core.errors import require_known, unknown_name
    from stt_core.functions import study_from_arguments as study_from
    from stt_core.grouped import split_groups
    from stt_core.interfaces.estimator import Numbers
    from stt_core.interfaces.spatial_variation import Measurement
    from stt_core.interfaces.vectorised import MaybeVectorised
    from stt_core.layouts import ReadBack
    from stt_core.models.bundle import FormulaBundle as Bundle
    from stt_core.models.combined import ProcessModel, add_models
    from stt_core.models.combined import ProcessSum as Total
    from stt_core.models.expression import FUNCTIONS, OPERATIONS
    from stt_core.models.expression import ExpressionBuilder as Builder
    from stt_core.models.formula import with_zero_inputs as without
    from stt_core.models.parser import formula_tokens as tokens_of
    from stt_core.models.parser import parse_formula as parse
    from stt_core.numerics.bootstrap import corrected_interval
    from stt_core.numerics.parallel import dask_client
    from stt_core.numerics.parallel import run_tasks as each_result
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
        one_of,
        split_names,
    )
    from stt_core.quantities import as_integer as whole
    from stt_core.quantities import format_number as figure
    from stt_core.quantities import format_rounded as rounded
    from stt_core.quantities import require_mapping as named
    from stt_core.references import bibliography, cited_in
    from stt_core.released import LABEL_KINDS as LABELS
    from stt_core.released import (
        Structure,
        blanks_look_like_zeros,
        count_advice,
        has_scattered_gaps,
        is_time,
        is_written_once,
        looks_numeric,
        noise_share,
        surely_lacks_zeros,
        to_numbers,
    )
    from stt_core.released import count_noise_warning as counting_note
    from stt_core.released import decimal_marks_in as marks_shown
    from stt_core.released import kind_from_name as kind_of
    from stt_core.released import kind_of_numeric_column as kind_of_numbers
    from stt_core.released import label_effect as likeness
    from stt_core.released import missing_value_code as code_for_missing
    from stt_core.released import similar_label_warnings as near_twins
    from stt_core.result import (
        add_warnings,
        best_method,
        describe_model,
        resolve_seed,
        swept_dimensions,
        to_json,
        warnings_of,
        with_inputs,
    )
    from stt_core.result import attribute_lines as lines
    from stt_core.result import output_quantity as quantity_of
    from stt_core.routes import format_setting as spell
    from stt_core.sections import Limit, Section
    from stt_core.study.draws import Draws
    from stt_core.study.estimates import Estimates, Scenario
    from stt_core.study.groups import estimate_alone, estimate_groups
    from stt_core.study.groups import run_each_group as each_group
    from stt_core.study.intervals import interval_bounds as plain_intervals
    from stt_core.study.intervals import moment_draws
    from stt_core.study.parameters import SharedParameter
    from stt_core.study.runner import BatchedQuestion
    from stt_core.study.runner import ResultsByName as Parts
    from stt_core.study.runner import execute_study as run
    from stt_core.study.samples import SampleFinding, sample_declaration, serial_correlation
    from stt_core.study.samples import few_units_warnings as lacking_a_tail
    from stt_core.study.samples import heavy_tail_warnings as heavy_tails
    from stt_core.study.samples import serial_correlation_warning as series_note
    from stt_core.study.specification import Averaging, IntervalMethod, Study
    from stt_core.study.statistics import AcrossGroups, Statistic
    from stt_core.study.steps import FittedStep
    from stt_core.study.terms import TermsStatistic
    from stt_core.variation.copula import correlation_bounds as reachable
    from stt_core.variation.families import Family, family_name, family_named, with_distribution
    from stt_core.variation.families import distribution_with_moments as member_of
    from stt_core.variation.joint import join_variations as joined
    from stt_core.variation.joint import marginal
    from stt_core.variation.moments import check_covariances as check_possible
    from stt_core.variation.moments import correlation_matrix as matrix_of
    from stt_core.variation.moments import correlation_of
    from stt_core.variation.pointwise import bind_to_model as bound_to
    from stt_core.variation.pointwise import shifted_and_stretched
    from stt_core.variation.pointwise import with_moments as moved
    from stt_core.variation.rules import check_rule_size as check_count
    from stt_core.variation.rules import grouped_rule, normal_nodes, sobol_sets
    from stt_core.variation.rules import product_rule as product
    from stt_core.variation.sample import WeightedPatches as Points
    from stt_core.variation.sample import samples_in
    from stt_core.variation.scales import variation_by_process as by_process
else:
    __getattr__ = on_first_use(globals())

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
    "estimate_alone",
    "estimate_groups",
    "family_name",
    "family_named",
    "figure",
    "filter_rows",
    "find_column",
    "free_name",
    "grouped_rule",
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
    "term_coordinates",
    "to_json",
    "to_numbers",
    "tokens_of",
    "unit_codes",
    "unknown_name",
    "varying_in",
    "warnings_of",
    "whole",
    "with_distribution",
    "with_inputs",
    "with_notes",
    "without",
    "words_in",
    "would_keep",
]
