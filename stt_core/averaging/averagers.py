"""The three ways to average: a Taylor expansion, exactly, and by quasi-random points."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations, combinations_with_replacement

import attrs
import numpy as np

from stt_core.averaging.expectation import (
    TARGET,
    Expect,
    Expectation,
    Groups,
    not_finite_error,
    quadrature,
    weighted_shift,
)
from stt_core.checks import Check
from stt_core.errors import InputError
from stt_core.interfaces.averager import Averager, Terms
from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.numerics.progress import progress_bar
from stt_core.quantities import Array, Values, as_integer
from stt_core.result import resolve_seed
from stt_core.variation.rules import TooManyPointsError, condense, product_rule, sobol_sets

_SOBOL_SETS = 8
_FEWEST_POINTS_IN_SET = 16
_BINS = 32
_TARGET_FOR_DRAWS = 1e-3

# An average has not converged if its error exceeds this fraction of the process's own variation.
_EXACT_TOLERANCE = 1e-4
_MONTE_CARLO_TOLERANCE = 1e-2


def nonlinearity(process: Process, means: Values, first: str, second: str) -> Array:
    """Return the factor that multiplies a variance or a covariance in a quadratic term.

    Args:
        process: The process to differentiate.
        means: The mean or fixed value of every input.
        first: One of the process's inputs.
        second: The same input for a variance, or another for a covariance.

    Returns:
        Half the second derivative for a variance, or the mixed derivative for a covariance.
    """
    coefficient = 0.5 if first == second else 1.0
    return process.derivative(means, first, second) * coefficient


@attrs.frozen
class Quadratic(Averager):
    """Nonlinearity × (co)variance, from a second-order expansion about the mean."""

    name = "quadratic"
    vectorised = True

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        pairs = {}
        for pair in combinations_with_replacement(names, 2):
            covariance = variation.covariance_of(*pair)
            factor = np.where(covariance == 0, 0.0, nonlinearity(process, means, *pair))
            if not np.isfinite(factor).all():
                raise not_finite_error(
                    process, means, ~np.isfinite(factor), "The second derivative"
                )
            pairs[pair] = factor * covariance
        return Terms(pairs)


@attrs.frozen
class Exact(Averager):
    """A sum over a sample, or quadrature with an error estimate."""

    name = "exact"
    vectorised = True

    _target: float = attrs.field(default=TARGET, kw_only=True, repr=False, alias="_target")

    def for_draws(self) -> Averager:
        return attrs.evolve(self, _target=_TARGET_FOR_DRAWS)

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        expect = partial(quadrature, process, variation, means, target=self._target)
        advice = (
            f"The exact average of process {process.name!r} has not converged; see "
            "numerical_error. The process may have a step or a pole, or a tail that makes its "
            "average infinite. Try a distribution with lighter tails, or the monte-carlo method."
        )
        return switch_on_and_off(process, variation, names, means, expect, _EXACT_TOLERANCE, advice)


@attrs.frozen
class MonteCarlo(Averager):
    """Scrambled Sobol points, for many variables. The error is a standard error over 8 sets.

    Attributes:
        points: The least number of points in all. Each set's share is rounded up to a power of 2,
            and is at least 16.
        seed: The seed of the scrambling. With ``None``, one is chosen and recorded.
    """

    name = "monte-carlo"
    vectorised = True

    points: int = attrs.field(default=2**16, kw_only=True, converter=as_integer)
    seed: int = attrs.field(default=0, kw_only=True, converter=resolve_seed)

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        generator = np.random.default_rng(self.seed)
        least_in_set = max(math.ceil(self.points / _SOBOL_SETS), _FEWEST_POINTS_IN_SET)
        sets = sobol_sets(_SOBOL_SETS, least_in_set, len(names), generator)
        set_size = len(sets[0])
        weights = np.full(set_size, 1 / set_size)

        def expect(groups: Groups) -> Expectation:
            sums = []
            for uniforms in sets:
                points = _draw_groups(variation, groups, uniforms)
                sums.append(weighted_shift(process, Rule(points, weights), means))
            shifts, scales = np.moveaxis(np.array(sums), 1, 0)
            standard_error = shifts.std(0, ddof=1) / np.sqrt(_SOBOL_SETS)
            return Expectation(shifts.mean(0), standard_error, scales.mean(0))

        advice = (
            f"The monte-carlo average of process {process.name!r} has not converged; see "
            "numerical_error. Use more points, as in MonteCarlo(points=2**20)."
        )
        return switch_on_and_off(
            process, variation, names, means, expect, _MONTE_CARLO_TOLERANCE, advice
        )


def _draw_groups(variation: SpatialVariation, groups: Groups, uniforms: Array) -> dict[str, Array]:
    """Draw each group from columns of ``uniforms`` of its own, so that groups are independent."""
    points: dict[str, Array] = {}
    for group in groups:
        first_column = len(points)
        group_uniforms = uniforms[:, first_column : first_column + len(group)]
        points.update(variation.draw(group, group_uniforms))
    return points


def switch_on_and_off(
    process: Process,
    variation: SpatialVariation,
    names: Sequence[str],
    means: Values,
    expect: Expect,
    tolerance: float,
    advice: str,
) -> Terms:
    """Find each term as the difference that one variance, or one covariance, makes.

    A variance term is the shift in the average when that input alone varies. A covariance term is
    the shift when two inputs vary together, less the shift when they vary independently.

    Args:
        process: The process to average.
        variation: How its inputs vary.
        names: The inputs that vary, in the model's order.
        means: The mean or fixed value of every input.
        expect: Averages the process while the given groups of inputs vary.
        tolerance: The error allowed, as a fraction of the process's own variation.
        advice: The warning to give if the error of the total is larger than that.

    Returns:
        The terms. What the pairs leave of the total is the higher-order term.
    """
    rounding = 1e-15 * np.abs(process(means))
    unconverged_errors = []

    def has_converged(average: Expectation) -> bool:
        return not np.any(average.error > tolerance * average.scale + 10 * rounding)

    @cache
    def average_over(*groups: tuple[str, ...]) -> Expectation:
        average = expect(groups)
        if not has_converged(average):
            unconverged_errors.append(float(np.nanmax(average.error)))
        return average

    total = average_over(tuple(names))
    try:
        pairs = _pair_terms(process, names, average_over)
    except TooManyPointsError:
        raise
    except InputError as error:
        raise InputError(
            f"{error} No patch need have these values: exact terms also let each variable vary "
            "alone, and pairs vary independently. The quadratic method does not."
        ) from None
    higher_order = total.shift - sum(pairs.values())

    warnings: list[str] = []
    if not has_converged(total):
        warnings.append(advice)
    elif unconverged_errors:
        warning = (
            f"The split of process {process.name!r} into terms has not converged, so a term may "
            f"be off by {max(unconverged_errors):.2g}. The terms' sum is not affected."
        )
        warnings.append(Check.failed("Convergence", warning, kind=f"terms of {process.name}"))

    measured_terms, measurement_warnings = _measured_terms(process, variation, names, means)
    pairs.update(measured_terms)
    warnings += measurement_warnings

    def zero_if_rounding(term: Array) -> Array:
        return np.where(np.abs(term) <= rounding + 1e-13 * total.scale, 0.0, term)

    pairs = {pair: zero_if_rounding(term) for pair, term in pairs.items()}
    return Terms(pairs, zero_if_rounding(higher_order), total.error, tuple(warnings))


def _pair_terms(
    process: Process, names: Sequence[str], average_over: Callable[..., Expectation]
) -> dict[tuple[str, str], Array]:
    """Return the variance terms and then the covariance terms."""
    terms = {}
    for name in names:
        terms[name, name] = average_over((name,)).shift
    covarying = list(combinations(names, 2))
    with progress_bar(f"Covariance terms of {process.name}", len(covarying)) as advance:
        for first, second in covarying:
            together = average_over((first, second))
            independently = average_over((first,), (second,))
            terms[first, second] = together.shift - independently.shift
            advance()
    return terms


def _measured_terms(
    process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
) -> tuple[dict[tuple[str, str], Array], list[str]]:
    """Return the covariance terms that measurements set, and a warning for each that cannot."""
    terms = {}
    warnings = []
    for measurement in variation.measured:
        pair = measurement.pair(names)
        if not pair:
            continue
        term = measurement.term(process, variation, pair, means)
        if term is None:
            warnings.append(
                f"Process {process.name!r} is not a multiple of ({measurement.function}) × "
                f"{measurement.partner}, so its covariance term comes from the distribution and "
                "not from the measured value."
            )
        else:
            terms[pair] = term
    return terms, warnings


@attrs.frozen(eq=False)
class OverPatches(Averager):
    """Exact terms over one set of simulated patches, at a cost that is linear in their number.

    Where two variables vary independently, each is condensed to bins that keep three moments.
    An instance remembers those bins, so make a new one for each set of patches.
    """

    name = "exact"
    vectorised = True

    _condensed: dict[tuple[str, ...], Rule] = attrs.field(factory=dict, init=False)

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        def expect(groups: Groups) -> Expectation:
            shift, scale = weighted_shift(process, self._rule_for(variation, groups), means)
            return Expectation(shift, np.zeros(shift.shape), scale)

        # No error is reported, so there is never a need for advice.
        return switch_on_and_off(process, variation, names, means, expect, tolerance=1.0, advice="")

    def _rule_for(self, variation: SpatialVariation, groups: Groups) -> Rule:
        """Return the patches themselves for one group, or the product of several groups' bins."""
        if len(groups) == 1:
            return variation.rule(groups[0], 0)
        rules = []
        for group in groups:
            key = tuple(group)
            if key not in self._condensed:
                self._condensed[key] = condense(variation.rule(group, 0), _BINS)
            rules.append(self._condensed[key])
        return product_rule(rules, _BINS)
