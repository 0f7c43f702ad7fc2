"""Reading a predictor as Poisson counts, each times a known scale such as 1/area."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from stt_core import Check, InputError
from stt_core.toolkit.columns import Columns, find_column, numeric_column
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.numerics.optimiser import Flags

_FALSE_ALARM = 1e-4  # Real counts are doubted at most about this often.
_PRIMES = (2, 3, 5, 7)


class ScaledCounts(NamedTuple):
    """A predictor as a count times a scale.

    Attributes:
        counts: The number of individuals in each sample.
        scales: What one individual adds to the predictor in each sample.
    """

    counts: Array
    scales: Array

    @classmethod
    def of(cls, samples: Columns, variable: str) -> ScaledCounts:
        """Read a column of counts, or a formula in proportion to one or to the sum of several.

        Raises:
            InputError: If the values are not counts, or seem to be counts that were scaled up.
        """
        origin = samples.origins[variable]
        if find_column(samples.table, origin) is None:
            scaled = _from_formula(samples, variable)
        else:
            scaled = cls(samples.values[variable], np.ones(len(samples)))
        problem = f"a count is a whole number of 0 or more. {_advice(variable)}"
        samples.require(_is_count(scaled.counts), variable, problem)

        common_factor = int(np.gcd.reduce(scaled.counts.astype(np.int64)))
        occupied_count = np.count_nonzero(scaled.counts)
        # By chance, about one count in k is a multiple of k.
        if common_factor > 1 and float(common_factor) ** -occupied_count < _FALSE_ALARM:
            raise InputError(
                f"{samples.source}: the counts behind {origin!r} are all multiples of "
                f"{common_factor}, so they seem to be densities, whose error variance is not "
                f"their mean. {_advice(variable)}."
            )
        return scaled

    def warnings(self, variable: str) -> Iterator[str]:
        """Warn if the counts favour some numbers over their neighbours, as densities do."""
        positive = self.counts[self.counts > 0]
        if not positive.size:
            return
        p_value = min(_p_value_of_multiples(positive), _p_value_of_peaks(positive))
        if p_value < _FALSE_ALARM:
            yield Check.failed(
                "Counts",
                f"Some values of {variable} are far commoner than their neighbours, which Poisson "
                "counts cannot be. If they were scaled up or rounded, the calibration corrects too "
                f"little. {_advice(variable)}.",
            )


def _advice(variable: str) -> str:
    """Return the advice that every message about these counts gives."""
    example = format_setting("columns", {variable: "count/area"})
    return f"Give the counts themselves, with any scaling in a formula such as {example}"


def _is_count(values: Array) -> Flags:
    """Flag the whole numbers of 0 or more."""
    return np.asarray((values >= 0) & (values % 1 == 0))


def _from_formula(samples: Columns, variable: str) -> ScaledCounts:
    """Split a formula of columns into a count and a scale, or raise ``InputError``."""
    formula = samples.origins[variable]
    rows = samples.table.iloc[samples.positions]
    mentioned = [name for name in map(str, rows) if name.casefold() in formula.casefold()]
    count_columns = [name for name in mentioned if _is_counted_in(formula, rows, name)]
    if count_columns:
        counts = np.sum([numeric_column(rows, name) for name in count_columns], axis=0)
        one_individual = dict.fromkeys(count_columns, 0)
        one_individual[count_columns[0]] = 1
        scales = _evaluate_with(formula, rows, one_individual)
        predictor = samples.values[variable]
        if (scales > 0).all() and np.allclose(counts * scales, predictor, rtol=1e-9, atol=0):
            return ScaledCounts(counts, scales)
    raise InputError(
        f"{samples.source}: {formula!r} cannot be read as one count times a scale, where a count "
        f"is a whole number of 0 or more. {_advice(variable)}, in which no other column of whole "
        "numbers multiplies. Or calibrate for additive error, with its variance."
    )


def _evaluate_with(formula: str, rows: pd.DataFrame, constants: Mapping[str, float]) -> Array:
    """Evaluate a formula with some of its columns set to constants."""
    try:
        return numeric_column(rows.assign(**constants), formula)
    except InputError:  # The formula is not finite there, as when it divides by that column.
        return np.full(len(rows), np.nan)


def _is_counted_in(formula: str, rows: pd.DataFrame, column: str) -> bool:
    """Say whether a column holds counts, and the formula is a sloping straight line in it."""
    with_none = _evaluate_with(formula, rows, {column: 0})
    with_one = _evaluate_with(formula, rows, {column: 1})
    with_seven = _evaluate_with(formula, rows, {column: 7})
    slope = with_one - with_none
    if not slope.any() or not np.allclose(with_seven - with_none, 7 * slope, rtol=1e-6, atol=0):
        return False
    values = numeric_column(rows, column)
    # A column that never varies, such as a dilution, is part of the scale.
    return bool(_is_count(values).all() and np.ptp(values) > 0)


def _p_value_of_multiples(counts: Array) -> float:
    """Test for too many multiples of a small prime p. Counts above 0 have about 1 in p at most."""
    from scipy.special import bdtrc

    multiples = np.array([np.count_nonzero(counts % prime == 0) for prime in _PRIMES])
    # A narrow spread of counts around p itself can have up to a tenth more.
    highest_shares = 1.1 / np.array(_PRIMES)
    p_values = bdtrc(multiples - 1, len(counts), highest_shares)
    return float(len(_PRIMES) * p_values.min())  # Bonferroni's correction.


def _p_value_of_peaks(counts: Array) -> float:
    """Test for a value that is too common beside its two neighbours.

    In any mixture of Poisson distributions, k!·P(k) is log-convex. So P(k - 1) + P(k + 1) is at
    least 2·sqrt(k/(k + 1))·P(k).
    """
    from scipy.special import bdtrc

    ordered = np.sort(counts)
    k, frequencies = np.unique(counts[counts > 1], return_counts=True)
    with_neighbours = np.searchsorted(ordered, k + 1, "right") - np.searchsorted(ordered, k - 1)
    highest_shares = 1 / (1 + 2 * np.sqrt(k / (k + 1)))
    p_values = bdtrc(frequencies - 1, with_neighbours, highest_shares)
    return float(max(len(k), 1) * p_values.min(initial=1))  # Bonferroni's correction.
