"""Distributions of spatial variation, and the quadrature rules that average over them."""

from stt_core.averaging.averagers import OverPatches
from stt_core.averaging.decomposition import Methods, choose_averagers
from stt_core.averaging.expectation import converged_rule, error_in_tails, not_finite_error
from stt_core.interfaces.spatial_variation import Measurement
from stt_core.numerics.roots import increasing_root, root_between
from stt_core.quantities import Array, Order, Over
from stt_core.variation.copula import correlation_bounds
from stt_core.variation.families import (
    Family,
    distribution_with_moments,
    family_name,
    family_named,
    with_distribution,
)
from stt_core.variation.joint import join_variations, marginal
from stt_core.variation.moments import check_covariances, correlation_matrix, correlation_of
from stt_core.variation.pointwise import bind_to_model, shifted_and_stretched, with_moments
from stt_core.variation.rules import (
    check_rule_size,
    grouped_rule,
    normal_nodes,
    product_rule,
    sobol_sets,
)
from stt_core.variation.sample import WeightedPatches, samples_in
from stt_core.variation.scales import variation_by_process

__all__ = [
    "Array",
    "Family",
    "Measurement",
    "Methods",
    "Order",
    "Over",
    "OverPatches",
    "WeightedPatches",
    "bind_to_model",
    "check_covariances",
    "check_rule_size",
    "choose_averagers",
    "converged_rule",
    "correlation_bounds",
    "correlation_matrix",
    "correlation_of",
    "distribution_with_moments",
    "error_in_tails",
    "family_name",
    "family_named",
    "grouped_rule",
    "increasing_root",
    "join_variations",
    "marginal",
    "normal_nodes",
    "not_finite_error",
    "product_rule",
    "root_between",
    "samples_in",
    "shifted_and_stretched",
    "sobol_sets",
    "variation_by_process",
    "with_distribution",
    "with_moments",
]
