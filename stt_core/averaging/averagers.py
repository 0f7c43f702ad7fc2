"""The three ways to average: a Taylor expansion, exactly, and by quasi-random points."""

from collections.abc import Sequence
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

_BINS = 32


def nonlinearity(process: Process, means: Values, first: str, second: str) -> Array:
    """Return the factor that multiplies a variance (half the curvature) or a covariance."""
    return process.derivative(means, first, second) * (0.5 if first == second else 1.0)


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
        return attrs.evolve(self, _target=1e-3)

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        expect = partial(quadrature, process, variation, means, target=self._target)
        advice = (
            f"The exact average of process {process.name!r} has not converged; see "
            "numerical_error. The process may have a step or a pole, or a tail that makes its "
            "average infinite. Try a distribution with lighter tails, or the monte-carlo method."
        )
        return switch_on_and_off(process, variation, names, means, expect, 1e-4, advice)


@attrs.frozen
class MonteCarlo(Averager):
    """Scrambled Sobol points, for many variables. The error is a standard error over 8 sets."""

    name = "monte-carlo"
    vectorised = True

    points: int = attrs.field(default=2**16, kw_only=True, converter=as_integer)
    seed: int = attrs.field(default=0, kw_only=True, converter=resolve_seed)

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        generator = np.random.default_rng(self.seed)
        sets = sobol_sets(8, max(-(-self.points // 8), 16), len(names), generator)
        weights = np.full(len(sets[0]), 1 / len(sets[0]))

        def expect(groups: Groups) -> Expectation:
            sums = []
            for uniforms in sets:
                points: dict[str, Array] = {}
                for group in groups:
                    own = uniforms[:, len(points) : len(points) + len(group)]
                    points.update(variation.draw(group, own))
                sums.append(weighted_shift(process, Rule(points, weights), means))
            shifts, scales = np.moveaxis(np.array(sums), 1, 0)
            return Expectation(shifts.mean(0), shifts.std(0, ddof=1) / np.sqrt(8), scales.mean(0))

        advice = (
            f"The monte-carlo average of process {process.name!r} has not converged; see "
            "numerical_error. Use more points, as in MonteCarlo(points=2**20)."
        )
        return switch_on_and_off(process, variation, names, means, expect, 1e-2, advice)


def switch_on_and_off(
    process: Process,
    variation: SpatialVariation,
    names: Sequence[str],
    means: Values,
    expect: Expect,
    tolerance: float,
    advice: str,
) -> Terms:
    """Find each term as the difference that one variance, or one covariance, makes."""
    rounding = 1e-15 * np.abs(process(means))
    warnings: list[str] = []
    errors_in_terms = []

    def has_converged(average: Expectation) -> bool:
        return not np.any(average.error > tolerance * average.scale + 10 * rounding)

    @cache
    def varying(*groups: tuple[str, ...]) -> Expectation:
        average = expect(groups)
        if not has_converged(average):
            errors_in_terms.append(float(np.nanmax(average.error)))
        return average

    total = varying(tuple(names))
    try:
        pairs = {(name, name): varying((name,)).shift for name in names}
        others = list(combinations(names, 2))
        with progress_bar(f"Covariance terms of {process.name}", len(others)) as advance:
            for a, b in others:
                pairs[a, b] = varying((a, b)).shift - varying((a,), (b,)).shift
                advance()
    except TooManyPointsError:
        raise
    except InputError as error:
        raise InputError(
            f"{error} No patch need have these values: exact terms also let each variable vary "
            "alone, and pairs vary independently. The quadratic method does not."
        ) from None
    higher_order = total.shift - sum(pairs.values())
    if not has_converged(total):
        warnings.append(advice)
    elif errors_in_terms:
        warning = (
            f"The split of process {process.name!r} into terms has not converged, so a term may "
            f"be off by {max(errors_in_terms):.2g}. The terms' sum is not affected."
        )
        warnings.append(Check.failed("Convergence", warning, kind=f"terms of {process.name}"))

    for measured in variation.measured:
        pair = measured.pair(names)
        if pair:
            term = measured.term(process, variation, pair, means)
            if term is None:
                warnings.append(
                    f"Process {process.name!r} is not a multiple of ({measured.function}) × "
                    f"{measured.partner}, so its covariance term comes from the distribution and "
                    "not from the measured value."
                )
            else:
                pairs[pair] = term

    def tidy(value: Array) -> Array:
        return np.where(np.abs(value) <= rounding + 1e-13 * total.scale, 0.0, value)

    tidied = {pair: tidy(value) for pair, value in pairs.items()}
    return Terms(tidied, tidy(higher_order), total.error, tuple(warnings))


@attrs.frozen(eq=False)
class OverPatches(Averager):
    """Exact terms over one set of simulated patches, at a cost that is linear in their number.

    Where two variables vary independently, each is condensed to bins that keep three moments.
    """

    name = "exact"
    vectorised = True

    _condensed: dict[tuple[str, ...], Rule] = attrs.field(factory=dict, init=False)

    def average(
        self, process: Process, variation: SpatialVariation, names: Sequence[str], means: Values
    ) -> Terms:
        def expect(groups: Groups) -> Expectation:
            rules = [variation.rule(group, 0) for group in groups]
            for key, rule in zip(map(tuple, groups), rules, strict=True):
                if len(groups) > 1 and key not in self._condensed:
                    self._condensed[key] = condense(rule, _BINS)
            if len(groups) > 1:
                rules = [product_rule([self._condensed[tuple(group)] for group in groups], _BINS)]
            shift, scale = weighted_shift(process, rules[0], means)
            return Expectation(shift, np.zeros(shift.shape), scale)

        return switch_on_and_off(process, variation, names, means, expect, 1.0, "")
