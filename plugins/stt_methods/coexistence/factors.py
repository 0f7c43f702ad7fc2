"""Partitions of invader growth over factors that the user names (Ellner et al. 2019).

Growth is worked out with each set of factors varying and the others held at their means. A factor's
term is what it adds alone, and an interaction is what a set adds beyond all its smaller sets.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_methods.coexistence.invasion import Invasion
from stt_methods.coexistence.measuring import Measured
from stt_methods.coexistence.projection import long_run_growth, per_capita
from stt_methods.landscapes.dispersal import regional_mean

MOST_FACTORS = 6
OTHERS = "densities and the rest"

_MOST_KEPT = 1_500_000  # Steps times replicates times patches, of each series.
_SHUFFLED = 4e6  # Evaluations for an average with the factors independent.

Factors = Mapping[str, Sequence[str]]
"""Each factor's inputs or derived quantities."""


def subsets(names: Sequence[str]) -> list[tuple[str, ...]]:
    """List every subset, from the empty one to the whole."""
    return [chosen for size in range(len(names) + 1) for chosen in combinations(names, size)]


def added(values: Mapping[tuple[str, ...], Array]) -> dict[tuple[str, ...], Array]:
    """Find what each set adds beyond its subsets. Together these make the whole set's value."""
    terms: dict[tuple[str, ...], Array] = {}
    for chosen, value in values.items():
        terms[chosen] = value - sum(terms[smaller] for smaller in subsets(chosen)[:-1])
    return terms


def by_simulation(
    factors: Factors, none: str, advantage: Callable[[Collection[str]], Array]
) -> dict[str, Array]:
    """Partition by factors. ``advantage`` runs the residents again with some inputs held."""
    values = {
        chosen: advantage([name for key in factors if key not in chosen for name in factors[key]])
        for chosen in subsets(list(factors))
    }
    return {" × ".join(chosen) or none: term for chosen, term in added(values).items()}


@attrs.define(eq=False)
class Record:
    """The series of everything that growth depends on. A long one is thinned at random."""

    invasion: Invasion
    names: Sequence[str]
    _steps: dict[int, Values] = attrs.field(factory=dict)
    _seen: int = 0
    _generator: np.random.Generator = attrs.field(factory=lambda: np.random.default_rng(0))

    def __call__(self, values: Mapping[str, Any], time: float) -> None:
        room = max(_MOST_KEPT // values[self.invasion.invader].size, 24)
        self._steps[self._seen] = {name: values[name] for name in self.names}
        self._seen += 1
        if self._seen > room:  # Every step so far has the same chance of being kept.
            is_kept = self._generator.random() < room / self._seen
            del self._steps[list(self._steps)[self._generator.integers(room) if is_kept else -1]]

    def interval(self, measured: Measured) -> float | None:
        """Give the time from one look to the next, in continuous time."""
        stepper = self.invasion.region.stepper
        whole = stepper.time_step * len(measured.weights)
        if stepper.model.time == "continuous":
            return whole / self._seen
        return None

    def series(self, measured: Measured) -> tuple[dict[str, Array], Array]:
        """Return each name's (step, ..., replicate, patch), and the steps' weights."""
        shape = self.invasion.densities[self.invasion.invader].shape
        kept = self._steps.values()
        series = {
            n: np.array([np.broadcast_to(step[n], shape) for step in kept]) for n in self.names
        }
        weights = np.repeat(measured.weights, self._seen // len(measured.weights))[
            list(self._steps)
        ]
        return series, weights / weights.sum()


@attrs.frozen(eq=False)
class HeldSeries:
    """Growth as a function of recorded series, with the residents not simulated again.

    ``at_mean`` names the series that make no difference to growth, and so get no term.
    """

    invasion: Invasion
    series: Mapping[str, Array]
    weights: Array
    interval: float | None
    at_mean: Sequence[str] = ()

    def mean_of(self, name: str) -> Array:
        """Average one series over space and time, as (..., replicate, 1)."""
        return np.tensordot(
            self.weights, regional_mean(self.series[name], self.invasion.region.areas), 1
        )[..., None]

    def advantage(self, values: Values, by_density: bool = False) -> Array:
        """Return the invader's long-run growth less the residents' mean (..., replicate)."""
        invasion = self.invasion
        stepper = self.invasion.region.stepper
        species = [invasion.invader, *invasion.residents]
        areas = invasion.region.areas
        shape = (len(self.weights), *invasion.densities[invasion.invader].shape)
        # Any density that is not among the values is one that per-capita growth does not depend on.
        means = {name: self.mean_of(name) for name in self.at_mean}
        values = {**invasion.fixed, **invasion.densities, **means, **values}
        states = (state for name in species for state in invasion.stages[name])
        values |= {name: np.maximum(values[name], 1e-200) for name in states}
        values = stepper.complete(values, values.get("t", 0.0))
        rates = []
        for name in species:
            stages = invasion.stages[name]
            if len(stages) > 1:
                matrix = per_capita(stepper, values, stages, shape)
                if by_density:
                    matrix *= np.array([self._relative_density(state) for state in stages])
                matrices = np.moveaxis(regional_mean(matrix, areas), (0, 1), (-2, -1))
                rates.append(long_run_growth(matrices, self.interval))
                continue
            each = sum(process(values) for process in stepper.processes[name]) / values[name]
            each = np.broadcast_to(each, shape)
            regional = regional_mean(
                each * self._relative_density(name) if by_density else each, areas
            )
            with np.errstate(all="ignore"):
                if stepper.model.time == "discrete":
                    growth = np.log(regional)
                else:
                    growth = regional
            rates.append(np.tensordot(self.weights, growth, 1))
        return advantage_of(np.array(rates))

    def _relative_density(self, name: str) -> Array:
        density = np.maximum(self.series[name], 1e-200)
        return np.asarray(density / regional_mean(density, self.invasion.region.areas)[..., None])

    def _independent(self, groups: Sequence[Sequence[str]], others: Values) -> Array:
        """Find the advantage with each group's values shuffled over the steps and the patches."""
        steps, *replicates, patches = self.series[groups[0][0]].shape
        cells = steps * patches
        generator = np.random.default_rng(0)
        flat = {
            name: np.moveaxis(self.series[name], 0, -2).reshape(*replicates, cells)
            for group in groups[1:]
            for name in group
        }
        repeats = int(np.clip(_SHUFFLED / (cells * np.prod(replicates)), 2, 200))
        # Two short series meet in every possible way, and otherwise in some ways.
        is_short = len(groups) == 2 and cells**2 * np.prod(replicates) <= 2 * _SHUFFLED
        weights = np.repeat(self.weights, patches) * np.tile(self._areas(patches), steps)
        weights, is_flat = weights / weights.sum(), np.ptp(weights) < 1e-12
        found = []
        for shift in range(cells if is_short and is_flat else repeats):
            values = {**others, **{name: self.series[name] for name in groups[0]}}
            for group in groups[1:]:
                if is_flat:
                    if is_short:
                        order = np.roll(np.arange(cells), shift)
                    else:
                        order = generator.permutation(cells)
                else:
                    evenly = (np.arange(cells) + generator.random()) / cells
                    order = generator.permutation(np.searchsorted(np.cumsum(weights)[:-1], evenly))
                for name in group:
                    values[name] = np.moveaxis(
                        flat[name][..., order].reshape(*replicates, steps, patches), -2, 0
                    )
            found.append(self.advantage(values))
        return np.asarray(np.mean(found, axis=0))

    def _areas(self, patches: int) -> Array:
        areas = self.invasion.region.areas
        return np.ones(patches) if areas is None else areas

    def partition(
        self, factors: Factors, others: Sequence[str], whole: Array, steady: Array | None
    ) -> dict[str, Array]:
        """Partition growth. ``others`` also vary; ``steady`` is the advantage if nothing does."""
        groups = {**factors, **({OTHERS: others} if others else {})}
        means = {name: self.mean_of(name) for group in groups.values() for name in group}
        joint = {}
        apart = {}
        for chosen in subsets(list(groups)):
            varying = {name: self.series[name] for key in chosen for name in groups[key]}
            joint[chosen] = apart[chosen] = self.advantage(means | varying)
            if len(chosen) > 1:
                apart[chosen] = self._independent([groups[key] for key in chosen], means)
        together = added(joint)
        alone = added(apart)
        terms = {"at the means": together[()]}
        if steady is not None:
            terms = {
                "constant environment": steady,
                "at the means, less that": together[()] - steady,
            }
        for chosen in subsets(list(groups))[1:]:
            name = " × ".join(chosen)
            if len(chosen) == 1:
                terms[name] = together[chosen]
            else:
                terms[f"{name}, independent"] = alone[chosen]
                terms[f"{name}, covariance"] = together[chosen] - alone[chosen]
        if self.invasion.region.count > 1:
            every = {name: self.series[name] for name in means}
            terms["fitness-density covariance"] = self.advantage(every, True) - joint[tuple(groups)]
        return terms | {"remainder": whole - sum(terms.values())}


def advantage_of(rates: Array) -> Array:
    """Take the residents' mean from the invader's rate, which is the first of ``rates``."""
    return np.asarray(rates[0] - (rates[1:].mean(axis=0) if len(rates) > 1 else 0))
