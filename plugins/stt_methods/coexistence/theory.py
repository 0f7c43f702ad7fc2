"""The theory's mechanisms, for species whose responses E and C are declared.

One year's regional growth is split as in Chesson et al. (2005, eqs 6.21-6.27). Over years that
differ, growth compounds, so each response counts by its geometric mean, and the covariance among
years has the coefficient γ + 1, which is γ on the log scale (Chesson 1994).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core import Process
from stt_core.toolkit.distributions import Array, OverPatches, WeightedPatches, root_between
from stt_core.toolkit.formulas import Values
from stt_methods.coexistence.invasion import Invasion
from stt_methods.coexistence.measuring import Measured
from stt_methods.landscapes.dispersal import regional_mean

THEORY_TERMS = {
    "mean response": "ΔE",
    "relative nonlinearity": "ΔN",
    "storage effect": "ΔI",
    "fitness-density covariance": "Δκ",
    "remainder": "",
}
EXACT_TERMS = (
    "mean field",
    "Var(E)",
    "Var(C)",
    "Cov(E,C)",
    "higher-order",
    "fitness-density covariance",
)
AMONG_YEARS = "variation among years"

_MOST_EXACT = 1.2e6  # Patches times steps over which the exact terms are averaged.


@attrs.frozen
class Fitness(Process):
    """Per-capita λ, as a function of E and C. In continuous time, 1 plus the per-capita rate."""

    parts: Sequence[Process]
    density: str
    offset: float

    def __call__(self, values: Values) -> Array:
        values = {**values, self.density: 1.0}
        return np.asarray(sum((part(values) for part in self.parts), self.offset))

    def derivative(self, values: Values, *names: str) -> Array:
        values = {**values, self.density: 1.0}
        own = [part for part in self.parts if set(names) <= set(part.inputs)]
        return np.asarray(sum(part.derivative(values, *names) for part in own))


@attrs.define(eq=False)
class Reference:
    """One species' terms about the point (E*, C*) at which its responses are standardised.

    C* is the mean competition, and E* makes fitness 1 there; if nothing does, it is the mean E.
    Each replicate has its own point, so that their spread shows the chance in it. Values have the
    shape (..., replicate, 1).
    """

    fitness: Fitness
    environment: str
    competition: str
    values: dict[str, Any]
    balanced: bool
    areas: Array | None
    _steps: list[Array] = attrs.field(factory=list)
    _exact: list[Array] = attrs.field(factory=list)

    @classmethod
    def of(
        cls, invasion: Invasion, name: str, responses: Sequence[str], means: Values, spread: Array
    ) -> Reference:
        """Find the reference point, from the ``means`` of E and C, and the ``spread`` of E."""
        (e, c) = responses
        stepper = invasion.region.stepper
        parts = stepper.processes[name]
        inputs = dict.fromkeys([e, c, *(n for part in parts for n in part.inputs if n != name)])
        fitness = Fitness(
            name, name, tuple(inputs), parts, name, float(stepper.model.time == "continuous")
        )
        values = {**invasion.fixed, e: means[e], c: means[c]}

        def excess(response: Array) -> Array:
            return np.asarray(fitness({**values, e: response}) - 1 + 0 * response)

        offsets = np.geomspace(1e-4, 100, 60)
        offsets = np.concatenate([-offsets[::-1], offsets])
        size = np.abs(means[e]) + spread
        grid = means[e] + np.where(size > 0, size, 1) * offsets
        excesses = excess(grid)
        signs = np.sign(excesses)
        grid = np.broadcast_to(grid, excesses.shape)
        distance = np.where(signs[..., :-1] * signs[..., 1:] <= 0, np.abs(offsets[:-1]), np.inf)
        at = distance.argmin(axis=-1, keepdims=True)
        ends, at_ends = (
            np.array([np.take_along_axis(array, at + side, -1) for side in (0, 1)])
            for array in (grid, excesses)
        )
        root = np.where(at_ends.any(axis=0), root_between(excess, ends, at_ends), ends[0])
        balanced = np.isfinite(root)
        values[e] = np.where(balanced, root, means[e])
        return cls(fitness, e, c, values, bool(balanced.all()), invasion.region.areas)

    @property
    def sensitivity(self) -> Array:
        """How fast fitness falls with competition (..., replicate)."""
        return -self._at_reference(self.competition)

    @property
    def interaction(self) -> Array:
        """γ in eq. 6.21."""
        slopes = self._at_reference(self.environment) * self.sensitivity
        mixed = self._at_reference(self.environment, self.competition)
        return np.asarray(mixed / np.where(slopes != 0, slopes, np.inf))

    def _at_reference(self, *names: str) -> Array:
        slope = self.fitness.derivative(self.values, *names) + 0 * self.values[self.environment]
        return np.asarray(slope)[..., 0]

    def __call__(self, values: Mapping[str, Any], time: float) -> None:
        """Note one step."""
        e = self.environment
        c = self.competition
        fitness = self.fitness
        density = values[self.fitness.density]

        def along(*names: str) -> Array:
            return np.broadcast_to(
                fitness({**self.values, **{n: values[n] for n in names}}), density.shape
            )

        def mean(array: Array) -> Array:
            return regional_mean(np.broadcast_to(array, density.shape), self.areas)

        def covariance(x: Array, y: Array) -> Array:
            return mean((x - mean(x)[..., None]) * y)

        local = along(e, c)
        standard_e = along(e) - 1
        standard_c = fitness(self.values) - along(c)
        fitness_density = covariance(local, density) / np.maximum(mean(density), 1e-300)
        means = {e: mean(values[e]), c: mean(values[c])}
        centre = {**{k: v[..., 0] if np.ndim(v) else v for k, v in self.values.items()}, **means}
        row = [
            mean(standard_e),
            mean(standard_c),
            covariance(standard_e, standard_c),
            fitness_density,
        ]
        self._steps.append(np.array([*row, mean(local), means[e], means[c], fitness(centre)]))
        if len(self._exact) < np.clip(_MOST_EXACT / density.size, 12, 120):
            count = density.shape[-1]
            weights = (np.ones(count) if self.areas is None else self.areas) / count
            patches = WeightedPatches(
                {n: np.broadcast_to(values[n], density.shape) for n in (e, c)}, weights
            )
            terms = OverPatches().average(fitness, patches, [e, c], centre)
            self._exact.append(np.array(np.broadcast_arrays(*terms.pairs.values())))

    def terms(self, measured: Measured, species: int) -> dict[str, Array]:
        """Give growth (λ - 1), its terms and the covariances, each as (..., replicate)."""
        steps = np.array(self._steps)
        weights = np.repeat(measured.weights, len(steps) // len(measured.weights))
        compounds = not self.fitness.offset
        gamma = self.interaction

        def average(series: Array) -> Array:
            return np.tensordot(weights / weights.sum(), series, 1)

        def long_run(series: Array) -> Array:
            is_possible = compounds and np.all(series > -1)
            if is_possible:
                return np.expm1(average(np.log1p(series)))
            return average(series)

        e, c, covariance, fitness_density, local, mean_e, mean_c, mean_field = np.moveaxis(
            steps, 1, 0
        )
        rate = measured.rates[species]
        growth = np.expm1(rate) if compounds else rate
        among_years = average((e - average(e)) * c)
        storage = gamma * average(covariance) + (gamma + compounds) * among_years
        theory = [long_run(e), long_run(-c), storage, average(fitness_density)]
        fixed = {name: v[..., 0] if np.ndim(v) else v for name, v in self.values.items()}
        overall = self.fitness(
            {**fixed, self.environment: average(mean_e), self.competition: average(mean_c)}
        )
        pairs = np.mean(self._exact, axis=0)
        higher = average(local - mean_field) - pairs.sum(axis=0)
        exact = [overall - 1, *pairs, higher, average(fitness_density)]
        return {
            "growth": growth,
            "theory": np.array([*theory, growth - sum(theory)]),
            "exact": np.array([*exact, growth - sum(exact)]),
            "covariance": np.array([average(covariance) + among_years, average(fitness_density)]),
        }


def references(
    invasion: Invasion, responses: Mapping[str, Sequence[str]], steps: int
) -> dict[str, Reference]:
    """Return each species' reference point, from this many steps. The invader's comes first."""
    names = [invasion.invader, *invasion.residents]
    seen = list[Array]()
    wanted = list(dict.fromkeys(name for species in names for name in responses[species]))
    shape = invasion.densities[invasion.invader].shape

    def note(values: Mapping[str, Any], _time: float) -> None:
        arrays = [np.broadcast_to(values[name], shape) for name in wanted]
        patch_means = np.mean(arrays, axis=-1, keepdims=True)
        patch_sds = np.std(arrays, axis=-1, keepdims=True)
        seen.append(np.array([patch_means, patch_sds]))

    if not steps:
        note(invasion.region.stepper.complete(invasion.inputs(), invasion.time), invasion.time)
    for _ in range(steps):
        invasion.step([note])
    mean, within = np.mean(seen, axis=0)
    means = dict(zip(wanted, mean, strict=True))
    spreads = dict(zip(wanted, within + np.std(seen, axis=0)[0], strict=True))
    return {
        n: Reference.of(invasion, n, responses[n], means, spreads[responses[n][0]]) for n in names
    }


def resident_weights(
    invasion: Invasion, known: Mapping[str, Reference]
) -> tuple[dict[str, Array], bool]:
    """Weigh each resident's terms against the invader's, and say whether that is defined.

    It is the ratio of their sensitivities to resident density. Where they meet the same
    competition, that is the ratio of their sensitivities to it, even if it ignores density.

    The weights are (..., replicate). One replicate's response to density may be near 0, so the
    ratio is that of the mean responses, and each replicate has its first-order effect on it.
    """
    stepper = invasion.region.stepper
    inputs = invasion.inputs()
    before = stepper.complete(inputs, invasion.time)
    after = stepper.complete(
        inputs | {n: inputs[n] * 1.001 for n in invasion.residents}, invasion.time
    )
    shape = inputs[invasion.invader].shape
    invader = known[invasion.invader]

    def overall(array: Array) -> Array:
        return np.asarray(np.broadcast_to(array, shape).mean(axis=(-2, -1))[..., None])

    def response(name: str) -> Array:
        change = overall(after[name] - before[name])
        return np.where(np.abs(change) > 1e-9 * overall(np.abs(before[name])) + 1e-11, change, 0.0)

    def relative_response(name: str) -> Array:
        """Give each replicate's response over the mean one, or 1 if there is none."""
        changes = np.broadcast_to(after[name] - before[name], shape).mean(axis=-1)
        mean_change = response(name)
        ratios: Array = np.ones(changes.shape)
        np.divide(changes, mean_change, out=ratios, where=mean_change != 0)
        return ratios

    weights = {}
    is_defined = True
    for name in invasion.residents:
        theirs = before[known[name].competition]
        ours = before[invader.competition]
        is_shared = overall(np.abs(theirs - ours)) <= 1e-8 * overall(np.abs(ours)) + 1e-8
        felt = [
            one.sensitivity * np.where(is_shared, 1, response(one.competition))
            for one in (invader, known[name])
        ]
        is_defined &= bool(np.all(felt[1] != 0))
        ratio = np.where(felt[1] != 0, felt[0] / np.where(felt[1], felt[1], 1), 1.0)
        chance = relative_response(invader.competition) - relative_response(known[name].competition)
        weights[name] = ratio * np.where(is_shared, 1, 1 + chance) / len(invasion.residents)
    return weights, is_defined
