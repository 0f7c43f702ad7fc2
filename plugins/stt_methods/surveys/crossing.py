"""Noticing that two labels which were declared as a nest are crossed."""

from collections.abc import Iterator

import numpy as np

from stt_core import Check
from stt_core.toolkit import Array, Codes


def crossing(
    name: str, values: Array, outer: str, inner: str, parents: Codes, units: Codes, labels: Codes
) -> Iterator[str]:
    """Warn if units with the same label are alike in different parents, by a two-way ANOVA.

    It is made on the ranks of the units' means, which suits any scale (Conover & Iman 1981).
    """
    from scipy.special import fdtrc

    known = ~np.isnan(values)
    sizes = np.bincount(units, known)
    if labels.max() + 1 > len(sizes) / 2:
        return
    first = np.zeros(len(sizes), np.intp)
    first[units] = np.arange(len(units))
    means = np.bincount(units, np.where(known, values, 0))[sizes > 0] / sizes[sizes > 0]
    parents, labels, ordered = parents[first[sizes > 0]], labels[first[sizes > 0]], np.sort(means)
    ranks = np.searchsorted(ordered, means) + np.searchsorted(ordered, means, "right")
    siblings, namesakes = np.bincount(parents), np.bincount(labels)
    gaps = ranks - np.bincount(parents, ranks)[parents] / siblings[parents]
    among = np.sum(np.bincount(labels, gaps) ** 2 / np.maximum(namesakes, 1))
    df = int(np.count_nonzero(namesakes)) - 1
    left = len(gaps) - int(np.count_nonzero(siblings)) - df
    if df < 1 or left < 1 or not among:
        return
    ratio = among / df / (max(float(gaps @ gaps - among), 1e-300) / left)
    if ratio > 1.5 and fdtrc(df, left, ratio) < 0.005:
        yield (
            Check.failed(
                "Units",
                f"{name} is alike wherever the {inner} label is the same, in whichever {outer}. So "
                "the two are crossed, and a nest gives the wrong variance and intervals. Take the "
                "one that is a time out of nest, and give it as occasion, as in occasion = "
                f'"{inner}". A treatment or a gear goes in adjust.',
            )
        )
