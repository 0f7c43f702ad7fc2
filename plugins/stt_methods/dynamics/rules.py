"""The points over which an exact regional model averages, and how they follow the means."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core import InputError, Process, Rule
from stt_core.toolkit.distributions import Array, converged_rule, grouped_rule
from stt_core.toolkit.formulas import Values, parse_formula
from stt_methods.dynamics.closed_model import ClosedModel

Groups: TypeAlias = tuple[tuple[str, ...], ...]
"""Names that vary: jointly within a group, and independently between groups."""

_FACTORS = np.geomspace(1e-2, 1e6, 49)  # Of the observed means, at which few points must do.
_SIZES = (8, 12, 18, 28, 34, 42, 52, 63, 78, 94, 141)
_TOLERANCE = 1e-9


class Placing(NamedTuple):
    """How a patch's value comes from its ``mean``, its ``variance`` and a fixed ``point``.

    Attributes:
        inverse: The point, from the observed value ``x`` and the observed moments.
        meaning: What the points are.
    """

    formula: str
    inverse: str
    meaning: str


_LOG_VARIANCE = "log1p(variance/max(mean, 1e-30)/max(mean, 1e-30))"
PLACINGS = (
    Placing("mean*point", "x/mean", "relative to the mean"),
    Placing("mean + sqrt(variance)*point", "(x - mean)/sqrt(variance)", "in standard deviations"),
    Placing(
        f"max(mean, 0)*exp(sqrt({_LOG_VARIANCE})*point - {_LOG_VARIANCE}/2)",
        f"(log(x/mean) + {_LOG_VARIANCE}/2)/sqrt({_LOG_VARIANCE})",
        "as normal scores of its logarithm",
    ),
)


@attrs.frozen(eq=False)
class Average:
    """One process's expectation. Its rule has one size, so it is smooth in the means."""

    closed: ClosedModel
    process: Process
    groups: Groups

    @cached_property
    def moving(self) -> list[str]:
        """Those of its inputs that vary, and whose means move."""
        return [name for group in self.groups for name in group if name in self.closed.closures]

    def rule_at(self, means: Values | None, size: int) -> Rule:
        """Give the rule at these means of the moving inputs, or else as observed."""
        closed = self.closed
        variation = self.closed.variation
        if means is not None and self.moving:
            # A solver may step just below 0, where no distribution of density exists.
            own = {
                name: np.nan_to_num(means.get(name, closed.means[name])) for name in closed.closures
            }
            own |= {name: np.maximum(own[name], 0) for name in own if name in closed.densities}
            variation = closed.variation_at(own)
        return grouped_rule(variation.seen_by(self.process.name), self.groups, size)

    @cached_property
    def placings(self) -> dict[str, Placing] | None:
        """How each moving input's points follow its mean, if one fixed rule serves for all."""
        left = dict.fromkeys(self.moving, PLACINGS)
        observed = self.rule_at(None, 6)
        try:
            if left:
                for means in self._probes():
                    moved = self.rule_at(means, 6)
                    if not _are_alike(moved.weights, observed.weights):
                        return None
                    for name, own in left.items():
                        placed = (self._placed(name, one, observed, means) for one in own)
                        fits = (_are_alike(points, moved.points[name]) for points in placed)
                        left[name] = tuple(one for one, so in zip(own, fits, strict=True) if so)  # type: ignore[assignment]
                        if not left[name]:
                            return None
        except InputError:
            return None
        return {name: own[0] for name, own in left.items()}

    def _probes(self) -> Iterator[dict[str, Any]]:
        """Give some other means. At a constant CV, one set of them tells all."""
        closed = self.closed
        factors = np.array([0.37, 2.9, 1e-3, 1e3])
        signs = dict(zip(closed.moving, np.where(closed.signed, -1, 1), strict=True))
        observed = {  # What may be negative is tried on the other side of 0.
            name: signs[name] * (closed.means[name] + (closed.means[name] == 0))
            for name in closed.closures
        }
        each = [
            {
                name: mean * np.roll(factors, -at)[turn]
                for at, (name, mean) in enumerate(observed.items())
            }
            for turn in range(len(factors))
        ]
        is_constant_cv = all(
            _are_alike(
                variance * closed.means[name] ** 2, closed.anchors[name][1] * means[name] ** 2
            )
            for means in each
            for name, variance in closed.variances(means).items()
        )
        yield from each[:1] if is_constant_cv else each

    def fixed_points(self, name: str, placing: Placing, rule: Rule) -> Array:
        """Give the points from which a placing gives an input's values in the observed rule."""
        mean, variance = (np.asarray(one)[..., None] for one in self.closed.anchors[name])
        points = parse_formula(placing.inverse)(
            {"x": rule.points[name], "mean": mean, "variance": variance}
        )
        return np.where((variance == 0) & np.isnan(points), 0.0, points)

    def _placed(self, name: str, placing: Placing, rule: Rule, means: Values) -> Array:
        variance = self.closed.variances({**self.closed.means, **means})[name]
        moments = {"mean": np.asarray(means[name])[..., None], "variance": variance[..., None]}
        return parse_formula(placing.formula)(
            {**moments, "point": self.fixed_points(name, placing, rule)}
        )

    def settled(self, rough: bool) -> tuple[int, Rule]:
        """Give a size that has converged at the observed means, and its rule there."""
        seen = self.closed.variation.seen_by(self.process.name)
        return converged_rule(self.process, seen, self.closed.means, self.groups, rough)

    def fewest(self) -> tuple[int, Rule]:
        """Give the smallest rule that agrees with that one over a wide range of means."""
        size, rule = self.settled(rough=False)
        if rule.exact:
            return size, rule
        means = self._range()
        if not means:
            return size, rule
        try:
            with np.errstate(all="ignore"):
                return self._fewest(size, rule, means)
        except InputError:
            return size, rule

    def _range(self) -> dict[str, Array]:
        """Move each mean alone, and all together. The first entry is the observed one."""
        closed = self.closed
        names = [name for name in closed.moving if name in self.process.inputs]
        if any(name not in closed.densities or not closed.means[name] > 0 for name in names):
            return {}
        sets = [names, *([name] for name in names if names[1:])]
        factors = {n: np.hstack([1, *(_FACTORS ** (n in one) for one in sets)]) for n in names}
        return {name: closed.means[name] * own for name, own in factors.items()}

    def _fewest(self, size: int, rule: Rule, means: Mapping[str, Array]) -> tuple[int, Rule]:
        values, weights = self._values(size, rule, means)
        expected = np.vecdot(values, weights)
        spread = np.vecdot(np.abs(values - expected[:, None]), weights)
        # Far out, an error counts against what the observed spread would be there, per capita.
        growth = np.max([own / own[0] for own in means.values()], axis=0)
        allowed = _TOLERANCE * (spread + spread[0] * growth) + 1e-14 * np.abs(expected)
        if not np.isfinite(allowed).all():
            return size, rule
        for smaller in _SIZES:
            if smaller < size:
                fewer = self.rule_at(None, smaller)
                trial = self._values(smaller, fewer, means)
                if (np.abs(np.vecdot(*trial) - expected) <= allowed).all():
                    size = smaller
                    rule = fewer
                    (values, weights) = trial
                    break
        if self.placings is None:
            return size, rule
        # Far into the tails, points add nothing.
        gains = np.abs(values - expected[:, None]) * weights / np.maximum(allowed, 1e-300)[:, None]
        order = np.argsort(gains.max(axis=0))
        kept = np.sort(order[np.cumsum(gains[:, order], axis=1).max(axis=0) > 1])
        if not kept.size or rule.weights[kept].sum() < 1 - 1e-6:
            return size, rule
        points = {name: own[kept] for name, own in rule.points.items()}
        return size, Rule(points, rule.weights[kept] / rule.weights[kept].sum())

    def _values(self, size: int, observed: Rule, means: Mapping[str, Array]) -> tuple[Array, Array]:
        """Give the process at each of these means and each point, and the weights."""
        if self.placings is not None:
            rule = observed
        else:
            rule = self.rule_at(means, size)
        placed = {n: self._placed(n, one, rule, means) for n, one in (self.placings or {}).items()}
        centre = {**self.closed.means, **{name: own[:, None] for name, own in means.items()}}
        return self.process({**centre, **rule.points, **placed}), rule.weights


def _are_alike(first: Array, second: Array) -> bool:
    try:
        gaps = np.abs(first - second)
    except ValueError:  # Their numbers of points differ.
        return False
    if np.ndim(second):
        largest = np.abs(second).max(axis=-1, keepdims=True)
    else:
        largest = 0.0
    return bool(np.all(gaps <= 1e-10 * np.abs(second) + 1e-13 * largest))
