"""The regional model as a plain callable, with all that can be prepared done beforehand."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stt_core import InputError, Process, Rule, SpatialVariation
from stt_core.toolkit import (
    Array,
    Measurement,
    Term,
    check_possible,
    grouped_rule,
    nonlinearity,
    settled_rule,
    varying_in,
)
from stt_methods.dynamics.closed_model import ClosedModel

_Groups: TypeAlias = tuple[tuple[str, ...], ...]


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

    Where the model is undefined it gives NaN, which SciPy's solvers step back from. A ``rough``
    one uses fewer points, for the many draws behind an interval.
    """

    regional: ClosedModel
    method: str
    terms: frozenset[Term]
    rough: bool = False

    def __attrs_post_init__(self) -> None:
        check_possible(self.regional.variation)

    @property
    def names(self) -> tuple[str, ...]:
        """What ``y`` holds."""
        return self.regional.moving

    def state_at(self, means: ArrayLike) -> Array:
        """Return the ``y`` that has these means."""
        return np.asarray(means, dtype=float)

    def sizes(self, state: Array) -> Array:
        """Return the scale of each part of ``y``."""
        closed = self.regional
        if not closed.signed.any():
            return np.abs(state)
        # What may be negative keeps a size as it passes through 0.
        observed = np.abs(closed.observed).reshape(len(state), -1).max(axis=1)
        return np.asarray(np.abs(state).T + closed.signed * np.where(observed, observed, 1.0)).T

    def is_possible(self, state: Array) -> Any:
        """Say whether some landscape could have this ``y``. Means alone always could."""
        return np.ones(state.shape[1:], bool)

    def __call__(self, time: float, means: ArrayLike) -> Array:
        model, y = self.regional.model, np.asarray(means, dtype=float)
        moving = self.regional.moving
        if y.shape[:1] != (len(moving),):
            raise InputError(f"Give one mean for each of {', '.join(moving)}, in a list.")
        values = {**self._fixed, **dict(zip(moving, y, strict=True))}
        result = np.zeros((len(model.outputs), *y.shape[1:], 1))
        outputs = dict(zip(model.outputs, result, strict=True))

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
        own = {name: np.nan_to_num(values[name]) for name in self.regional.closures}
        own |= {name: np.maximum(own[name], 0) for name in own if name in self.regional.densities}
        return self.regional.variation_at(own)

    def _expect(
        self, average: _Average, values: dict[str, Any], moved: SpatialVariation | None
    ) -> Array:
        rule = average.rule
        if moved is not None:
            rule = grouped_rule(moved.seen_by(average.process.name), average.groups, average.size)
        at = {name: np.asarray(values[name])[..., None] for name in average.process.inputs}
        for name, points in rule.points.items():
            if moved is None and name in self.regional.closures:
                points = points * (at[name] / np.asarray(self._fixed[name])[..., None])
            at[name] = points
        each = average.process(at)
        each = np.broadcast_to(each, (*each.shape[:-1], rule.weights.shape[-1]))
        mean = np.vecdot(each, rule.weights)
        if not np.isfinite(mean).all():
            negligible = ~np.isfinite(each) & (rule.weights < 1e-14)
            mean = np.vecdot(np.where(negligible, 0.0, each), rule.weights)
        return np.asarray(mean)

    @property
    def _fixed(self) -> dict[str, Any]:
        return self.regional.means

    @cached_property
    def _sds(self) -> dict[str, Array]:
        variation = self.regional.variation
        return {name: np.sqrt(variation.covariance_of(name, name)) for name in variation.names}

    def _varying(self, process: Process) -> list[str]:
        return varying_in(process, self.regional.model, self.regional.variation.names)

    @cached_property
    def _pairs(self) -> list[tuple[Process, tuple[str, str], Any]]:
        return [
            (process, (a, b), self._correlation(process, a, b))
            for process in self.regional.model.processes
            for a, b in combinations_with_replacement(self._varying(process), 2)
            if Term(process.name, (a, b)) in self.terms
        ]

    def _correlation(self, process: Process, first: str, second: str) -> Array:
        """Divide the covariance that a process meets by the overall standard deviations."""
        seen = self.regional.variation.seen_by(process.name)
        scale = self._sds[first] * self._sds[second]
        return np.where(scale > 0, seen.covariance_of(first, second) / scale, first == second)

    @cached_property
    def _stretches(self) -> bool:
        """Whether a change of mean only stretches the distribution, so one rule serves for all."""
        regional = self.regional
        if any(np.any(self._fixed[name] <= 0) for name in regional.closures):
            return False
        for factor in (1e-3, 0.37, 2.9, 1e3):
            means = {name: self._fixed[name] * factor for name in regional.closures}
            variances = regional.variances(means)
            if not all(
                np.allclose(variances[n], (self._sds[n] * factor) ** 2, 1e-12, 0) for n in means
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
        seen = self.regional.variation.seen_by(process.name)
        size, rule = settled_rule(process, seen, self._fixed, groups, self.rough)
        return _Average(process, groups, times, size, rule)
