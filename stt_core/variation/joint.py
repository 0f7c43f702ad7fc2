"""Several sources of variation together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import Measurement, Occasions, Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation import copula, moments
from stt_core.variation.distributions import Distribution
from stt_core.variation.moments import Pairs, as_pairs, pair_key
from stt_core.variation.pointwise import bind_to_model, with_moments
from stt_core.variation.rules import product_rule


def _as_tuple(given: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(given)


@attrs.frozen
class Joint(SpatialVariation):
    """Distributions, samples or moments that vary together.

    The parts are independent, except for pairs of distributions given ``covariances`` or
    ``correlations``. Those are on the natural scale, and a Gaussian copula is tuned to match them.
    """

    parts: tuple[SpatialVariation, ...] = attrs.field(converter=_as_tuple)
    covariances: Pairs = attrs.field(factory=dict, converter=as_pairs)
    correlations: Pairs = attrs.field(factory=dict, converter=as_pairs, kw_only=True)
    _measured: tuple[Measurement, ...] = attrs.field(default=(), converter=_as_tuple, kw_only=True)
    # Estimated covariances are held at what the distributions can reach, and not refused.
    _estimated: bool = attrs.field(default=False, kw_only=True, repr=False, alias="_estimated")

    vectorised = True

    def __attrs_post_init__(self) -> None:
        for part in self.parts:
            if not isinstance(part, SpatialVariation):
                raise InputError(f"Joint takes a list such as [Gamma('N', ...)], not {part!r}.")
        both = self.covariances.keys() & self.correlations.keys()
        if both:
            first, second = min(both)
            raise InputError(f"Give {first} and {second} a covariance or a correlation, not both.")
        moments.check_pairs(self._pairs, list(self._laws))

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        return [*self.covariances, *self.correlations]

    @cached_property
    def _laws(self) -> dict[str, Distribution]:
        return {part.name: part for part in self.parts if isinstance(part, Distribution)}

    @cached_property
    def _owners(self) -> dict[str, SpatialVariation]:
        owners: dict[str, SpatialVariation] = {}
        for part in self.parts:
            for name in part.names:
                if name in owners:
                    raise InputError(f"The variation of {name} is given twice. Keep one.")
                owners[name] = part
        return owners

    @cached_property
    def _latent(self) -> Pairs:
        return {
            (a, b): copula.latent_correlation(
                self._laws[a],
                self._laws[b],
                moments.correlation_of(self, a, b),
                hold=self._estimated,
            )
            for a, b in self._pairs
        }

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._owners)

    @property
    def has_distribution(self) -> bool:
        return all(part.has_distribution for part in self.parts)

    def mean_of(self, name: str) -> Array:
        return self._owners[name].mean_of(name)

    def covariance_of(self, first: str, second: str) -> Array:
        if self._owners[first] is self._owners[second]:
            return self._owners[first].covariance_of(first, second)
        key = pair_key(first, second)
        if key in self.correlations:
            return np.asarray(self.correlations[key] * moments.sd_product(self, *key))
        return np.asarray(self.covariances.get(key, 0.0))

    def _blocks(self, names: Sequence[str]) -> Iterator[tuple[list[str], Array | None]]:
        """Independent groups of names, with the latent correlations of any that need a copula."""
        linked = {
            name
            for pair in self._pairs
            if set(pair) <= set(names) and np.any(self.covariance_of(*pair))
            for name in pair
        }
        if linked:
            order = sorted(linked, key=lambda n: (not self._laws[n].is_discrete, n))
            latent = self._latent
            matrix = moments.correlation_matrix(
                order, lambda *p: latent.get(pair_key(*p), np.zeros(()))
            )
            yield order, copula.nearest_possible(matrix) if self._estimated else matrix
        owners = {id(self._owners[name]): self._owners[name] for name in names}
        for owner in owners.values():
            own = [name for name in names if self._owners[name] is owner and name not in linked]
            if own:
                yield own, None

    def rule(self, names: Sequence[str], size: int) -> Rule:
        rules = [
            self._owners[block[0]].rule(block, size)
            if latent is None
            else copula.correlated_rule([self._laws[name] for name in block], latent, size)
            for block, latent in self._blocks(names)
        ]
        return product_rule(rules, size)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        drawn: dict[str, Array] = {}
        for block, latent in self._blocks(names):
            own = uniforms[:, [list(names).index(name) for name in block]]
            if latent is None:
                drawn.update(self._owners[block[0]].draw(block, own))
                continue
            scores = copula.cholesky(latent, block) @ ndtri(own).T
            for at, name in enumerate(block):
                drawn[name] = self._laws[name].values_at(scores[..., at, :])
        return drawn

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        if self._pairs:
            return super().sample(patches, generator)
        return {k: v for part in self.parts for k, v in part.sample(patches, generator).items()}

    def is_proportion(self, name: str) -> bool:
        return self._owners[name].is_proportion(name)

    def rescaled(self, means: Values, variances: Values) -> Joint:
        def move(part: SpatialVariation) -> SpatialVariation:
            own = [name for name in part.names if name in means]
            return with_moments(part, {n: means[n] for n in own}, {n: variances[n] for n in own})

        return attrs.evolve(
            self,
            parts=[move(part) if set(part.names) & set(means) else part for part in self.parts],
            covariances={},
            correlations={pair: moments.correlation_of(self, *pair) for pair in self._pairs},
        )

    def seen_by(self, process: str) -> Joint:
        return self._with_parts([part.seen_by(process) for part in self.parts])

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.parameters))

    def with_parameters(self, values: Values) -> Joint:
        return self._with_parts([part.with_parameters(values) for part in self.parts])

    def over_occasions(self) -> Joint:
        return self._with_parts([part.over_occasions() for part in self.parts])

    def occasions(self) -> list[Occasions]:
        return [one for part in self.parts for one in part.occasions()]

    def _with_parts(self, parts: Sequence[SpatialVariation]) -> Joint:
        is_same = all(new is old for new, old in zip(parts, self.parts, strict=True))
        if is_same:
            return self
        return attrs.evolve(self, parts=parts)

    @property
    def levels(self) -> tuple[str, ...]:
        if not all(part.levels for part in self.parts if part.names):
            return ()
        return tuple(dict.fromkeys(level for part in self.parts for level in part.levels))

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        owner = self._owners[first]
        if owner is self._owners[second] and level in owner.levels:
            return owner.level_covariance(level, first, second)
        return np.zeros(())

    @property
    def measured(self) -> tuple[Measurement, ...]:
        return (*self._measured, *(one for part in self.parts for one in part.measured))

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note for part in self.parts for note in part.notes)

    def independent_parts(self) -> list[SpatialVariation]:
        linked = {name for pair in self._pairs for name in pair}
        parts: list[SpatialVariation] = []
        together = [part for part in self.parts if linked and linked.intersection(part.names)]
        for part in self.parts:
            if not any(part is one for one in together):
                parts += part.independent_parts()
            elif part is together[0]:
                parts.append(attrs.evolve(self, parts=together, measured=()))
        # A measured covariance may be between parts, so it becomes a part with no inputs.
        if self._measured:
            return [*parts, Joint([], measured=self._measured)]
        return parts

    def part_with(self, name: str) -> SpatialVariation:
        return self._owners[name].part_with(name)

    def bind(self, model: LocalModel) -> Joint:
        return attrs.evolve(self, parts=[bind_to_model(part, model) for part in self.parts])

    def map_settings(self, change: Callable[[str, Any], Any]) -> Joint:
        return attrs.evolve(
            self,
            parts=[part.map_settings(change) for part in self.parts],
            covariances=moments.map_pairs(self.covariances, change, "covariance"),
            correlations=moments.map_pairs(self.correlations, change, "correlation"),
        )

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "Joint",
            "parts": [part.describe() for part in self.parts],
            "covariances": moments.describe_pairs(self.covariances),
            "correlations": moments.describe_pairs(self.correlations),
            "measured": [attrs.asdict(one) for one in self._measured],
        }


def join_variations(parts: Sequence[SpatialVariation]) -> SpatialVariation:
    """Independent parts together, or a lone part as it is."""
    return parts[0] if len(parts) == 1 else Joint(parts)


def marginal(variation: SpatialVariation, name: str) -> Distribution | None:
    """Give one input's own distribution, over all levels together, if it has a named one."""
    part = variation.part_with(name)
    if part.levels:
        part = with_moments(part, {}, {}).part_with(name)
    if isinstance(part, Distribution):
        return part
    return None
