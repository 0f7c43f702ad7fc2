"""Whether units that have the same label are alike in different parents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


class LabelEffect(NamedTuple):
    """The result of a test for an effect of the labels. The defaults mean that none was possible.

    Attributes:
        ratio: The labels' F ratio.
        p_value: Its p-value.
        share: The labels' share of the variation within parents, from 0 to 1.
    """

    ratio: float = 0.0
    p_value: float = 1.0
    share: float = 0.0

    @property
    def is_clear(self) -> bool:
        """Whether the effect is both significant and large. In a big table, any is significant."""
        return self.p_value < 0.001 and self.share > 0.2


def label_effect(values: Array, parents: Codes, units: Codes, labels: Codes) -> LabelEffect:
    """Test whether units with the same label, such as every site's plot 1, are alike.

    This is a two-way ANOVA of the units' means, by parent and label. It is made on the ranks of
    those means, which suits any scale (Conover & Iman 1981).

    Args:
        values: Each row's measurement, with NaN for the missing.
        parents: Each row's parent, such as its site, numbered from 0.
        units: Each row's unit, such as its plot, numbered from 0 across all the parents.
        labels: The label of each row's unit, numbered from 0.

    Returns:
        The labels' F ``ratio``, its ``p_value``, and their ``share`` of the variation within
        parents. If the labels recur too little for a test, those are 0, 1 and 0.
    """
    from scipy.special import fdtrc

    is_observed = ~np.isnan(values)
    unit_sizes = np.bincount(units, is_observed)
    label_count = labels.max(initial=0) + 1
    if not is_observed.any() or label_count > len(unit_sizes) / 2:
        return LabelEffect()

    # From here on there is one element for each unit that has a value.
    has_value = unit_sizes > 0
    unit_totals = np.bincount(units, np.where(is_observed, values, 0))
    means = unit_totals[has_value] / unit_sizes[has_value]
    row_of_unit = np.zeros(len(unit_sizes), np.intp)
    row_of_unit[units] = np.arange(len(units))
    parents = parents[row_of_unit[has_value]]
    labels = labels[row_of_unit[has_value]]

    # These are twice the mid-ranks, less 1. The F ratio does not depend on their scale.
    sorted_means = np.sort(means)
    ranks = np.searchsorted(sorted_means, means) + np.searchsorted(sorted_means, means, "right")
    units_per_parent = np.bincount(parents)
    units_per_label = np.bincount(labels)
    deviations = ranks - np.bincount(parents, ranks)[parents] / units_per_parent[parents]

    label_squares = np.sum(np.bincount(labels, deviations) ** 2 / np.maximum(units_per_label, 1))
    label_df = int(np.count_nonzero(units_per_label)) - 1
    residual_df = len(deviations) - int(np.count_nonzero(units_per_parent)) - label_df
    if label_df < 1 or residual_df < 1 or not label_squares:
        return LabelEffect()
    total_squares = deviations @ deviations
    residual_squares = max(float(total_squares - label_squares), 1e-300)
    ratio = label_squares / label_df / (residual_squares / residual_df)
    p_value = fdtrc(label_df, residual_df, ratio)
    return LabelEffect(ratio, p_value, float(label_squares / total_squares))
