"""Computing the terms of a decomposition, and reading or adding to a labelled result."""

from stt_core.averaging.decomposition import (
    DECOMPOSITION_DIMENSIONS,
    decomposition_arrays,
    label_decomposition,
    match_model_to_variation,
)
from stt_core.averaging.diagnostics import (
    POOR_RELATIVE_ERROR,
    approximation_warnings,
    is_poor_approximation,
    shape_warnings,
)
from stt_core.averaging.sweeps import Sweep, free_dimension_name
from stt_core.averaging.terms import (
    MECHANISMS,
    Term,
    compute_terms,
    input_means,
    list_terms,
    mechanism_name,
    term_coordinates,
    variable_coordinates,
    varying_inputs,
)
from stt_core.grouped import split_groups
from stt_core.layouts import ReadBack
from stt_core.quantities import BOUNDS
from stt_core.result import (
    add_warnings,
    attribute_lines,
    best_method,
    describe_model,
    output_quantity,
    resolve_seed,
    swept_dimensions,
    to_json,
    warnings_of,
    with_inputs,
)

__all__ = [
    "BOUNDS",
    "DECOMPOSITION_DIMENSIONS",
    "MECHANISMS",
    "POOR_RELATIVE_ERROR",
    "ReadBack",
    "Sweep",
    "Term",
    "add_warnings",
    "approximation_warnings",
    "attribute_lines",
    "best_method",
    "compute_terms",
    "decomposition_arrays",
    "describe_model",
    "free_dimension_name",
    "input_means",
    "is_poor_approximation",
    "label_decomposition",
    "list_terms",
    "match_model_to_variation",
    "mechanism_name",
    "output_quantity",
    "resolve_seed",
    "shape_warnings",
    "split_groups",
    "swept_dimensions",
    "term_coordinates",
    "to_json",
    "variable_coordinates",
    "varying_inputs",
    "warnings_of",
    "with_inputs",
]
