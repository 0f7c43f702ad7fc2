"""The regional model as a plain callable, with all that can be prepared done beforehand."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stt_core.averaging.averagers import nonlinearity
from stt_core.averaging.expectation import TARGET, rule_sizes, weighted_shift
from stt_core.averaging.terms import Term, varying_in
from stt_core.dynamics.closures import Closure
from stt_core.errors import InputError
from stt_core.interfaces import LocalModel, Measurement, Process, Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.moments import check_possible, correlation_of
from stt_core.variation.rules import grouped_rule

_Groups: TypeAlias = tuple[tuple[str, ...], ...]
_MOST_POINTS = 20_000


class ClosedModel(Protocol):
    """What the function needs from a ``RegionalModel``."""

    @property
    def model(self) -> LocalModel: ...
    @property
    def variation(self) -> SpatialVariation: ...
    @property
    def closures(self) -> dict[str, Closure]: ...
    @property
    def observed(self) -> Array: ...
    def variances(self, means: Values) -> dict[str, Array]: ...
    def variation_at(self, means: Values) -> SpatialVariation: ...


@attrs.frozen(eq=False)
class _Average:
    """One expectation, and how many times it counts. The rule's size is fixed, so it is smooth."""

    process: Process
    groups: _Groups
    times: int
    size: int
    rule: Rule  # At the observed means.


@attrs.frozen(eq=False)
class RegionalFunction:
    """``f(t, y)``, where ``y`` holds the states' means along its first axis.

    Where the model is undefined it gives NaN, which SciPy's solvers step back from.
    """

    regional: ClosedModel
    method: str
    terms: frozenset[Term]

    def __attrs_post_init__(self) -> None:
        _ = self.regional.observed  # Refuses a sweep.
        check_possible(self.regional.variation)

    def __call__(self, time: float, means: ArrayLike) -> Array:
        model, y = self.regional.model, np.asarray(means, dtype=float)
        if y.shape[:1] != (len(model.states),):
            raise InputError(f"Give one mean for each of {', '.join(model.states)}, in a list.")
        values = {**self._fixed, **dict(zip(model.states, y, strict=True))}
        outputs = dict(zip(model.outputs, result := np.zeros((*y.shape, 1)), strict=True))

        def add(process: Process, amount: Any) -> None:
            outputs[process.output][..., 0] += amount

        with np.errstate(all="ignore"):
            centres = {id(process): process(values) for process in model.processes}
            for process in model.processes:
                add(process, centres[id(process)])
            if self.method == "quadratic":
                sds = {
                    **self._sds,
                    **{k: v**0.5 for k, v in self.regional.variances(values).items()},
                }
                for process, (a, b), correlation in self._pairs:
                    covariance = correlation * sds[a] * sds[b]
                    term = nonlinearity(process, values, a, b) * covariance
                    add(process, np.where(covariance == 0, 0.0, term))
            elif self.method == "exact":
                averages, measured = self._plan
                moved = None if self._stretches else self._moved(values)
                for average in averages:
                    mean = self._expect(average, values, moved)
                    add(average.process, average.times * (mean - centres[id(average.process)]))
                for process, one, pair in measured:
                    term_value = one.term(process, self.regional.variation, pair, values)
                    add(process, np.nan if term_value is None else term_value)
        return result[..., 0]

    def _moved(self, values: dict[str, Any]) -> SpatialVariation:
        # A solver may step just below 0, where no distribution of density exists.
        own = {name: np.maximum(np.nan_to_num(values[name]), 0) for name in self.regional.closures}
        return self.regional.variation_at(own)

    def _expect(
        self, average: _Average, values: dict[str, Any], moved: SpatialVariation | None
    ) -> Array:
        rule = average.rule if moved is None else grouped_rule(moved, average.groups, average.size)
        at = {name: np.asarray(values[name])[..., None] for name in average.process.inputs}
        for name, points in rule.points.items():
            stretch = moved is None and name in self.regional.closures
            at[name] = points * (at[name] / self._fixed[name]) if stretch else points
        each = average.process(at)
        each = np.broadcast_to(each, (*each.shape[:-1], rule.weights.shape[-1]))
        mean = np.vecdot(each, rule.weights)
        if not np.isfinite(mean).all():
            negligible = ~np.isfinite(each) & (rule.weights < 1e-14)
            mean = np.vecdot(np.where(negligible, 0.0, each), rule.weights)
        return np.asarray(mean)

    @cached_property
    def _fixed(self) -> dict[str, Any]:
        model, variation = self.regional.model, self.regional.variation
        states = dict(zip(model.states, self.regional.observed, strict=True))
        return {**model.values, **states, **{n: variation.mean_of(n) for n in variation.names}}

    @cached_property
    def _sds(self) -> dict[str, Array]:
        variation = self.regional.variation
        return {name: np.sqrt(variation.covariance_of(name, name)) for name in variation.names}

    def _varying(self, process: Process) -> list[str]:
        return varying_in(process, self.regional.model, self.regional.variation.names)

    @cached_property
    def _pairs(self) -> list[tuple[Process, tuple[str, str], Any]]:
        return [
            (process, (a, b), 1.0 if a == b else correlation_of(self.regional.variation, a, b))
            for process in self.regional.model.processes
            for a, b in combinations_with_replacement(self._varying(process), 2)
            if Term(process.name, (a, b)) in self.terms
        ]

    @cached_property
    def _stretches(self) -> bool:
        """Whether a change of mean only stretches the distribution, so one rule serves for all."""
        regional = self.regional
        for factor in (1e-3, 0.37, 2.9, 1e3):
            means = {name: self._fixed[name] * factor for name in regional.closures}
            variances = regional.variances(means)
            if not all(
                np.isclose(variances[n], (self._sds[n] * factor) ** 2, 1e-12, 0) for n in means
            ):
                return False
        doubled = regional.variation_at({name: self._fixed[name] * 2 for name in regional.closures})
        for name in regional.closures:
            old, new = (v.rule([name], 24).points[name] for v in (regional.variation, doubled))
            if old.shape != new.shape or not np.allclose(2 * old, new, 1e-9, 1e-12 * old.max()):
                return False
        return True

    @cached_property
    def _plan(
        self,
    ) -> tuple[list[_Average], list[tuple[Process, Measurement, tuple[str, str]]]]:
        """Write the wanted terms as a signed sum of expectations, most of which cancel."""
        variation, averages, measured = self.regional.variation, [], []
        for process in self.regional.model.processes:
            names = self._varying(process)
            recipes: dict[tuple[str, str], dict[_Groups, int]] = {
                (n, n): {((n,),): 1} for n in names
            }
            recipes |= {(a, b): {((a, b),): 1, ((a,), (b,)): -1} for a, b in combinations(names, 2)}
            wanted = {pair for pair in recipes if Term(process.name, pair) in self.terms}
            for one in variation.measured:
                pair = one.pair(names)
                if pair in wanted and one.term(process, variation, pair, self._fixed) is not None:
                    wanted.remove(pair)
                    measured.append((process, one, pair))
            rest = bool(names) and Term(process.name, None) in self.terms
            times: Counter[_Groups] = Counter({(tuple(names),): int(rest)})
            for pair, recipe in recipes.items():
                times.update({key: n * ((pair in wanted) - rest) for key, n in recipe.items()})
            averages += [self._prepare(process, key, n) for key, n in times.items() if n]
        return averages, measured

    def _prepare(self, process: Process, groups: _Groups, times: int) -> _Average:
        """Choose a size that has converged at the observed means, with a step to spare."""
        previous, dimensions = np.nan, sum(map(len, groups))
        for size in rule_sizes(dimensions, 1):
            rule = grouped_rule(self.regional.variation, groups, size)
            shift, scale = map(float, weighted_shift(process, rule, self._fixed))
            settled = abs(shift - previous) <= TARGET * scale
            if rule.exact or settled or rule.weights.size * 1.5**dimensions > _MOST_POINTS:
                break
            previous = shift
        return _Average(process, groups, times, size, rule)
