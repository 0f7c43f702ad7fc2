"""Whether units that have the same label are alike in different parents."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


class Likeness(NamedTuple):
    """The labels' F ratio, its p-value, and their share of the variation within parents."""

    ratio: float = 0.0
    p_value: float = 1.0
    share: float = 0.0

    @property
    def is_clear(self) -> bool:
        """Whether the labels matter, and by more than a large table could show of anything."""
        return self.p_value < 0.001 and self.share > 0.2


def label_effect(values: Array, parents: Codes, units: Codes, labels: Codes) -> Likeness:
    """Make a two-way ANOVA of the units' means, by parent and label. Each row has all three.

    It is made on the ranks of those means, which suits any scale (Conover & Iman 1981).
    """
    from scipy.special import fdtrc

    known = ~np.isnan(values)
    sizes = np.bincount(units, known)
    if not known.any() or labels.max() + 1 > len(sizes) / 2:
        return Likeness()
    first = np.zeros(len(sizes), np.intp)
    first[units] = np.arange(len(units))
    means = np.bincount(units, np.where(known, values, 0))[sizes > 0] / sizes[sizes > 0]
    parents = parents[first[sizes > 0]]
    labels = labels[first[sizes > 0]]
    ordered = np.sort(means)
    ranks = np.searchsorted(ordered, means) + np.searchsorted(ordered, means, "right")
    siblings = np.bincount(parents)
    namesakes = np.bincount(labels)
    gaps = ranks - np.bincount(parents, ranks)[parents] / siblings[parents]
    among = np.sum(np.bincount(labels, gaps) ** 2 / np.maximum(namesakes, 1))
    df = int(np.count_nonzero(namesakes)) - 1
    left = len(gaps) - int(np.count_nonzero(siblings)) - df
    if df < 1 or left < 1 or not among:
        return Likeness()
    ratio = among / df / (max(float(gaps @ gaps - among), 1e-300) / left)
    return Likeness(ratio, fdtrc(df, left, ratio), float(among / (gaps @ gaps)))
