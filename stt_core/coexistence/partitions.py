"""One species' regional growth in one year, split in two ways. Arrays run over landscapes."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from stt_core.averaging.averagers import switch_on_and_off
from stt_core.averaging.expectation import Expectation, Groups, weighted_shift
from stt_core.coexistence.community import Community
from stt_core.interfaces import Process
from stt_core.quantities import Array, Values
from stt_core.variation.rules import condense, product
from stt_core.variation.sample import Points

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
_BINS = 32  # For the average with E and C independent.


def _covariance(x: Array, y: Array) -> Array:
    centred = [values - values.mean(axis=1, keepdims=True) for values in (x, y)]
    return np.asarray(np.vecdot(*centred) / x.shape[1])


@attrs.frozen(eq=False)
class Reference:
    """The point (E*, C*) about which responses are standardised (Chesson et al. 2005, Table 1).

    C* is the mean competition, and E* makes fitness 1 there; if nothing does, it is the mean E.
    """

    fitness: Process
    environment: str
    competition: str
    values: dict[str, Any]
    balanced: bool

    @classmethod
    def of(cls, community: Community, name: str, responses: Values) -> Reference:
        """For one species, among these patches."""
        from scipy.optimize import brentq

        species, fitness = community.species[name], community.totals[name]
        e, c = species.environment, species.competition
        mean = float(responses[e].mean())
        values = {**community.fitness.values, e: mean, c: float(responses[c].mean())}

        def excess(response: Any) -> Any:
            return fitness({**values, e: response}) - 1

        offsets = (abs(mean) + responses[e].std() or 1) * np.geomspace(1e-4, 100, 60)
        grid = mean + np.concatenate([-offsets[::-1], offsets])
        signs = np.sign(np.broadcast_to(excess(grid), grid.shape))
        crossings = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
        if crossings.size:
            at = crossings[np.abs(grid[crossings] - mean).argmin()]
            values[e] = brentq(excess, grid[at], grid[at + 1], xtol=1e-300, rtol=1e-14)
        return cls(fitness, e, c, values, bool(crossings.size))

    @property
    def sensitivity(self) -> float:
        """How fast fitness falls with competition."""
        return -float(self.fitness.derivative(self.values, self.competition))

    @property
    def interaction(self) -> float:
        """γ in eq. 6.21."""
        slopes = float(self.fitness.derivative(self.values, self.environment)) * self.sensitivity
        mixed = float(self.fitness.derivative(self.values, self.environment, self.competition))
        return mixed / slopes if slopes else 0.0

    def measure(self, responses: Values, density: Array) -> dict[str, Array]:
        """Growth (λ̃ - 1), its terms in each partition, and the covariance of the responses."""
        e, c, fitness = self.environment, self.competition, self.fitness

        def along(*names: str) -> Array:
            values = {**self.values, **{name: responses[name] for name in names}}
            return np.broadcast_to(fitness(values), density.shape)

        local = along(e, c)
        clumping = _covariance(local, density) / density.mean(axis=1)
        growth = local.mean(axis=1) + clumping - 1
        standard_e, standard_c = along(e) - 1, fitness(self.values) - along(c)
        covariance = _covariance(standard_e, standard_c)
        theory = [
            standard_e.mean(axis=1),
            -standard_c.mean(axis=1),
            self.interaction * covariance,
            clumping,
        ]
        patches = Points(
            {e: responses[e], c: responses[c]}, np.full(local.shape[1], 1 / local.shape[1])
        )
        means = {**self.values, e: patches.mean_of(e), c: patches.mean_of(c)}

        def expect(groups: Groups) -> Expectation:
            rules = [patches.rule(group, 0) for group in groups]
            rule = product([condense(r, _BINS) for r in rules], _BINS) if rules[1:] else rules[0]
            shift, scale = weighted_shift(fitness, rule, means)
            return Expectation(shift, np.zeros(shift.shape), scale)

        terms = switch_on_and_off(fitness, patches, [e, c], means, expect, 1.0, "")
        exact = [fitness(means) - 1, *terms.pairs.values(), terms.higher_order, clumping]
        return {
            "growth": growth,
            "theory": np.array([*theory, growth - sum(theory)]),
            "exact": np.array(np.broadcast_arrays(*exact)),
            "covariance": np.array([covariance, clumping]),
        }
