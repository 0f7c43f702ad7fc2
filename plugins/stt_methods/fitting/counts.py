"""Reading a predictor as Poisson counts, each times a known scale such as 1/area."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stt_core import Check, InputError
from stt_core.toolkit.columns import Columns, find_column, numeric_column
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.numerics.optimiser import Flags

_BY_CHANCE = 1e-4  # Real counts are doubted at most about this often.
_PRIMES = (2, 3, 5, 7)


class ScaledCounts(NamedTuple):
    """Each sample's count, and what one individual adds to the predictor."""

    counts: Array
    scales: Array

    @classmethod
    def of(cls, samples: Columns, variable: str) -> ScaledCounts:
        """Read a column of counts, or a formula in proportion to one or to the sum of several."""
        if find_column(samples.table, samples.origins[variable]) is None:
            scaled = _from_formula(samples, variable)
        else:
            scaled = cls(samples.values[variable], np.ones(len(samples)))
        problem = f"a count is a whole number of 0 or more. {_mend(variable)}"
        samples.require(_is_count(scaled.counts), variable, problem)
        factor = int(np.gcd.reduce(scaled.counts.astype(np.int64)))
        occupied = np.count_nonzero(scaled.counts)
        if factor > 1 and float(factor) ** -occupied < _BY_CHANCE:
            raise InputError(
                f"{samples.source}: the counts behind {samples.origins[variable]!r} are all "
                f"multiples of {factor}, so they seem to be densities, whose error variance is not "
                f"their mean. {_mend(variable)}."
            )
        return scaled

    def doubts(self, variable: str) -> Iterator[str]:
        """Warn if the counts favour some numbers over their neighbours, as densities do."""
        counts = self.counts[self.counts > 0]
        if counts.size and min(_chance_of_multiples(counts), _chance_of_gaps(counts)) < _BY_CHANCE:
            yield Check.failed(
                "Counts",
                f"Some values of {variable} are far commoner than their neighbours, which Poisson "
                "counts cannot be. If they were scaled up or rounded, the calibration corrects too "
                f"little. {_mend(variable)}.",
            )


def _mend(variable: str) -> str:
    example = format_setting("columns", {variable: "count/area"})
    return f"Give the counts themselves, with any scaling in a formula such as {example}"


def _is_count(values: Array) -> Flags:
    return np.asarray((values >= 0) & (values % 1 == 0))


def _from_formula(samples: Columns, variable: str) -> ScaledCounts:
    """Find the columns that the formula counts, by evaluating it at other values of them."""
    formula = samples.origins[variable]
    rows = samples.table.iloc[samples.positions]

    def evaluated(changes: Mapping[str, float]) -> Array:
        try:
            return numeric_column(rows.assign(**changes), formula)
        except InputError:  # The formula is not finite there, as when it divides by that column.
            return np.full(len(rows), np.nan)

    def is_counted(name: str) -> bool:
        at_zero, at_one, at_seven = (evaluated({name: count}) for count in (0, 1, 7))
        slope = at_one - at_zero
        if not slope.any() or not np.allclose(at_seven - at_zero, 7 * slope, 1e-6, 0):
            return False
        values = numeric_column(rows, name)
        # A column that never varies, such as a dilution, is part of the scale.
        return bool(_is_count(values).all() and np.ptp(values) > 0)

    mentioned = [name for name in map(str, rows) if name.casefold() in formula.casefold()]
    counted = [name for name in mentioned if is_counted(name)]
    if counted:
        counts = np.sum([numeric_column(rows, name) for name in counted], axis=0)
        scales = evaluated({**dict.fromkeys(counted, 0), counted[0]: 1})
        if (scales > 0).all() and np.allclose(counts * scales, samples.values[variable], 1e-9, 0):
            return ScaledCounts(counts, scales)
    raise InputError(
        f"{samples.source}: {formula!r} cannot be read as one count times a scale, where a count "
        f"is a whole number of 0 or more. {_mend(variable)}, in which no other column of whole "
        "numbers multiplies. Or calibrate for additive error, with its variance."
    )


def _chance_of_multiples(counts: Array) -> float:
    """Test for too many multiples of a small prime p. Counts above 0 have about 1 in p at most."""
    from scipy.special import bdtrc

    multiples = np.array([np.count_nonzero(counts % prime == 0) for prime in _PRIMES])
    # A narrow spread of counts around p itself can have up to a tenth more.
    shares = 1.1 / np.array(_PRIMES)
    return float(len(_PRIMES) * bdtrc(multiples - 1, len(counts), shares).min())


def _chance_of_gaps(counts: Array) -> float:
    """Test for a value that is too common beside its two neighbours.

    In any mixture of Poisson distributions, k!·P(k) is log-convex. So P(k - 1) + P(k + 1) is at
    least 2·sqrt(k/(k + 1))·P(k).
    """
    from scipy.special import bdtrc

    ordered = np.sort(counts)
    values, frequencies = np.unique(counts[counts > 1], return_counts=True)
    nearby = np.searchsorted(ordered, values + 1, "right") - np.searchsorted(ordered, values - 1)
    shares = 1 / (1 + 2 * np.sqrt(values / (values + 1)))
    return float(max(len(values), 1) * bdtrc(frequencies - 1, nearby, shares).min(initial=1))
