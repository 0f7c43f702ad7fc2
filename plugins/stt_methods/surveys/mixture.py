"""The densities behind counts, with no assumption about their distribution.

This is the nonparametric maximum likelihood estimate of a mixing distribution (Kiefer & Wolfowitz
1956), found by the EM algorithm on a fixed grid of densities (Laird 1978).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import attrs
import numpy as np

from stt_core import Check, Nested, SpatialVariation
from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array, WeightedPatches
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys import labels
from stt_methods.surveys.counted import CountedPatches
from stt_methods.surveys.empirical import with_moments, with_variance
from stt_methods.surveys.fit import Effects, Report, SurveyFit
from stt_methods.surveys.patches import ratio, renumbered, totals
from stt_methods.surveys.scores import components_of

_GRID_SIZES = {1: 50, 2: 20, 3: 10}  # Each variable's densities, by the number of variables.
_MOST_ITERATIONS = 500
_SETTLED = 2e-3


def mixing_weights(likelihoods: Array, repeats: Array) -> Array:
    """Give the grid's weights (batch, point), from how often each unit (batch, unit) is counted."""
    # Single precision is ample for resamples, and twice as quick, if nothing is let underflow.
    kind: Any = np.float32 if len(repeats) > 1 else np.float64
    likelihoods = np.where(likelihoods > 1e-15, likelihoods, 0).astype(kind)
    shares = (repeats / repeats.sum(axis=1, keepdims=True)).astype(kind)
    found = np.full((len(repeats), likelihoods.shape[1]), 1 / likelihoods.shape[1])
    going = np.arange(len(repeats))
    weights = found.astype(kind)
    by_point = likelihoods.T.copy()
    for step in range(1, _MOST_ITERATIONS + 1):
        gains = shares / (weights @ by_point) @ likelihoods
        np.maximum(weights * gains, 1e-20, out=weights)
        if len(repeats) > 1 and step % 5:  # To look takes as long as a step.
            continue
        # At the maximum no density gains, and the largest gain bounds what each unit has left.
        is_going = gains.max(axis=1) > 1 + _SETTLED
        found[going] = weights
        going = going[is_going]
        weights = weights[is_going]
        shares = shares[is_going]
        if not going.size:
            break
    return np.asarray(found / found.sum(axis=1, keepdims=True))


class _Mixture(WeightedPatches):
    """The grid's densities, with their weights."""

    def describe(self) -> dict[str, Any]:
        return {"kind": "nonparametric mixture", "name": " and ".join(self.names)}

    def rescaled(self, means: Values, variances: Values) -> _Mixture:
        """Follow a closure, but never to below 0."""
        moved = {
            name: with_variance(self.values[name], self.weights, mean, variances[name], True)
            for name, mean in means.items()
        }
        return _Mixture({**self.values, **moved}, self.weights)


@attrs.frozen(eq=False)
class MixtureFit(SurveyFit):
    """A survey of counts or amounts, whose variation is the mixture.

    Attributes:
        lognormal: Its mixed model, which supplies the sampling error within each patch.
        spans_lognormal: Whether the intervals span that model's too, unless it is ruled out. A
            few sites seldom show the distribution's tail, and so resamples of them are too alike.
        adjusted: The columns whose effects are held at that model's estimates.
    """

    counted: CountedPatches
    lognormal: SurveyFit
    spans_lognormal: bool
    adjusted: tuple[str, ...] = ()

    @property
    def model(self) -> SurveyFit:
        return self.lognormal

    @property
    def effects(self) -> Effects:
        return self.lognormal.effects

    @property
    def laws(self) -> Mapping[str, SpatialVariation]:
        return dict.fromkeys(self.counted.names, self.variation(self.numbers))

    @property
    def has_shape(self) -> bool:
        return True

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        others = {f"lognormal, with {name}": one for name, one in self.lognormal.rivals.items()}
        if self.spans_lognormal:
            return {"lognormal": self.lognormal, **others}
        return {}

    def within(self, merged: int) -> MixtureFit | None:
        if self.lognormal.within(merged):
            return self
        return None

    @cached_property
    def _kinds(self) -> tuple[Codes, Codes]:
        """One patch of each kind that has a likelihood of its own, and each patch's kind."""
        own = self.counted
        alike = [
            *own.counts,
            *own.efforts,
            *own.noise,
            *(one.value for one in own.tweedie.values()),
        ]
        kinds = np.zeros(len(own.occasions), np.intp)
        for column in alike:
            kinds = nest_codes(kinds, renumbered(column))
        return np.unique(kinds, return_index=True)[1], kinds

    @property
    def size(self) -> int:
        """How many likelihoods each step of the search adds up."""
        count = len(self.counted.names)
        return int(len(self._kinds[0]) * _GRID_SIZES[count] ** count)

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """The densities (variable, point), and each kind of patch's likelihood at them."""
        own = self.counted
        size = _GRID_SIZES[len(self.counted.names)]
        patches = self._kinds[0]
        places = np.indices([size] * len(own.names)).reshape(len(own.names), -1)
        logs = np.zeros((len(patches), places.shape[1]))
        axes = []
        for at, place in enumerate(places):
            # The error is the same everywhere on this scale: for counts, that of square roots.
            exponent = 1 - own.tweedie[at].power / 2 if at in own.tweedie else 0.5
            scaled = ratio(own.counts[at], own.efforts[at]) ** exponent
            densities = np.linspace(np.nanmin(scaled), np.nanmax(scaled), size) ** (1 / exponent)
            logs += own.log_likelihoods(at, patches, densities)[place].T
            axes.append(densities[place])
        return np.array(axes), np.exp(logs - logs.max(axis=1, keepdims=True))

    def _numbers(self, repeats: Array) -> dict[str, Array]:
        """Estimate, from how often each patch (batch, patch) is counted."""
        own = self.counted
        likelihoods = self._grid[1]
        kinds = self._kinds[1]
        weights = own.patches.weights(repeats)
        occasions = totals(repeats, own.occasions) / np.bincount(own.occasions)
        return {
            "weights": mixing_weights(likelihoods, totals(weights, kinds)),
            "outer": own.outer_covariances(weights),
            "occasions": occasions / occasions.sum(axis=1, keepdims=True),
        }

    @cached_property
    def numbers(self) -> Numbers:
        once = np.ones((1, len(self.counted.occasions)))
        return {name: values[0] for name, values in self._numbers(once).items()}

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        own = self.counted
        with np.errstate(all="ignore"):
            return self._numbers(counts[:, own.positions[own.patches.first_rows]])

    def moved(self, numbers: Numbers, added_variance: Array, multipliers: Array) -> Numbers:
        """Add variance at the outermost level, and then multiply the densities.

        Both are (draw, variable). The survey must have no occasions.
        """
        outer = numbers["outer"].copy()
        outer[:, :1] += added_variance[:, None, :, None] * np.eye(len(self.counted.names))
        outer *= multipliers[:, None, :, None] * multipliers[:, None, None, :]
        changes = {"outer": outer, "added_variance": added_variance, "multipliers": multipliers}
        return {**numbers, **changes}

    def _moved_densities(self, numbers: Numbers) -> dict[str, Array]:
        """Give the grid's densities in draws that have been ``moved``."""
        weights = numbers["weights"]
        densities = {}
        for at, (name, grid) in enumerate(zip(self.counted.names, self._grid[0], strict=True)):
            mean = weights @ grid
            variance = np.vecdot(weights, (grid - mean[..., None]) ** 2)
            variance = np.maximum(variance + numbers["added_variance"][..., at], 0)
            stretched = with_variance(grid, weights, mean, variance, True)
            densities[name] = stretched * numbers["multipliers"][..., at, None]
        return densities

    def _within_occasions(self, numbers: Numbers, long_run: Array) -> dict[str, Array]:
        """Give the densities at the long-run mean, with the variance that the occasions took up."""
        own = self.counted
        weights = numbers["weights"]
        found = {}
        for at, (name, grid) in enumerate(zip(own.names, self._grid[0], strict=True)):
            mean = (weights @ grid)[..., None]
            variance = np.vecdot(weights, (grid - mean) ** 2)
            outer = np.clip(numbers["outer"][..., at, at], 0, variance[..., None])
            variance = variance * own.bessel[-1] + outer @ (own.bessel[:-1] - own.bessel[-1])
            moved = with_moments(grid[None], weights, mean, variance[..., None, None])
            found[name] = long_run[..., at, None] * moved[..., 0, :]
        return found

    def variation(self, numbers: Numbers) -> SpatialVariation:
        own = self.counted
        weights = numbers["weights"]
        grid = self._grid[0]
        densities = dict(zip(own.names, grid, strict=True))
        total = None
        long_run = np.inner(numbers["occasions"], own.multipliers)
        if own.occasions.any():
            each = (grid[:, :, None] * own.multipliers[:, None]).reshape(len(grid), -1)
            both = weights[..., None] * numbers["occasions"][..., None, :]
            total = WeightedPatches(
                dict(zip(own.names, each, strict=True)), both.reshape(*both.shape[:-2], -1)
            )
            densities = self._within_occasions(numbers, long_run)
        elif "added_variance" in numbers:
            densities = self._moved_densities(numbers)
        points = _Mixture(densities, weights)
        levels = (*own.outer, own.patches.name)
        components: dict[str, dict[tuple[str, str], Array]] = {level: {} for level in levels}
        for (i, a), (j, b) in combinations_with_replacement(enumerate(own.names), 2):
            left = points.covariance_of(a, b)
            for at, level in enumerate(own.outer):
                part = numbers["outer"][..., at, i, j] * long_run[..., i] * long_run[..., j]
                part = part * own.bessel[at]
                components[level][a, b] = part = np.clip(part, 0, left) if i == j else part
                left = left - part
            components[levels[-1]][a, b] = left
        means = {name: points.mean_of(name) for name in own.names}
        return Nested(means, components, distribution=points, _over_occasions=total)

    def years(self, numbers: Numbers) -> SpatialVariation:
        own = self.counted
        means = np.inner(numbers["weights"], self._grid[0])
        regional = {n: means[..., at, None] * own.multipliers[at] for at, n in enumerate(own.names)}
        return WeightedPatches(regional, numbers["occasions"])

    def resampling_warnings(self) -> Iterator[str]:
        if self.adjusted:
            yield Check.failed(
                "Draws",
                f"The mixture holds the effects of {' and '.join(self.adjusted)} at their "
                "estimates, so the intervals leave out the uncertainty in those, and may be too "
                "narrow. Where it matters, analyse each level of those on its own as well.",
            )

    def report(self) -> Report:
        found = self.variation(self.numbers)
        names = self.counted.names
        plain = self.model.report()
        groups = [[level] if level in found.levels else [] for level in plain.levels]
        means = np.array([found.mean_of(name) for name in names])
        moments = {"mean": means, "covariance": components_of(found, groups)}
        variables = labels.natural(moments, "corrected_") | {
            "mixture_mean": (("variable",), means),
            "mixture_variance": (("variable",), [found.covariance_of(n, n) for n in names]),
            "mixture_density": (
                ("point", "variable"),
                np.column_stack([*found.rule(names, 0).points.values()]),
            ),
            "mixture_weight": (("point",), self.numbers["weights"]),
        }
        inputs = {**plain.inputs, "distribution": "empirical"}
        return plain._replace(variables=plain.variables | variables, inputs=inputs)
