"""Several sources of variation together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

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


def _as_tuple(members: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(members)


class _Block(NamedTuple):
    """Variables that are independent of all others.

    Attributes:
        names: The variables.
        latent: The correlations of their normal scores, if a copula links them. With ``None``,
            they all belong to one part.
    """

    names: list[str]
    latent: Array | None


@attrs.frozen
class Joint(SpatialVariation):
    """Distributions, samples or moments that vary together.

    The parts are independent, except for pairs of distributions given ``covariances`` or
    ``correlations``. Those are on the natural scale, and a Gaussian copula is tuned to match them.

    Attributes:
        parts: The sources of variation. No input may be in more than one.
        covariances: Covariances by pair of names, as ``("R", "C")`` or ``"R,C"``.
        correlations: Correlations by pair of names. A pair cannot also have a covariance.
        measured: Any ``MeasuredCovariance`` values, which set exact covariance terms.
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
        stated_twice = self.covariances.keys() & self.correlations.keys()
        if stated_twice:
            first, second = min(stated_twice)
            raise InputError(f"Give {first} and {second} a covariance or a correlation, not both.")
        moments.check_pairs(self._pairs, list(self._distributions))

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        """The pairs that have a stated covariance or correlation."""
        return [*self.covariances, *self.correlations]

    @cached_property
    def _distributions(self) -> dict[str, Distribution]:
        """The parts that a copula can link, by their variable's name."""
        return {part.name: part for part in self.parts if isinstance(part, Distribution)}

    @cached_property
    def _owners(self) -> dict[str, SpatialVariation]:
        """The part that each variable belongs to."""
        owners: dict[str, SpatialVariation] = {}
        for part in self.parts:
            for name in part.names:
                if name in owners:
                    raise InputError(f"The variation of {name} is given twice. Keep one.")
                owners[name] = part
        return owners

    @cached_property
    def _latent_correlations(self) -> Pairs:
        """For each stated pair, the correlation of normal scores that gives its covariance."""
        latent = {}
        for first, second in self._pairs:
            latent[first, second] = copula.latent_correlation(
                self._distributions[first],
                self._distributions[second],
                moments.correlation_of(self, first, second),
                hold=self._estimated,
            )
        return latent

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

    def _blocks(self, names: Sequence[str]) -> Iterator[_Block]:
        """Split ``names`` into independent blocks: any that a copula links, then each part's."""
        linked: set[str] = set()
        for first, second in self._pairs:
            if first in names and second in names and np.any(self.covariance_of(first, second)):
                linked.update((first, second))
        if linked:
            yield self._copula_block(linked)
        # By identity, since parts that hold arrays or tables cannot be hashed.
        owners = {id(self._owners[name]): self._owners[name] for name in names}
        unlinked = [name for name in names if name not in linked]
        for owner in owners.values():
            owned_names = [name for name in unlinked if self._owners[name] is owner]
            if owned_names:
                yield _Block(owned_names, latent=None)

    def _copula_block(self, linked: set[str]) -> _Block:
        """Order linked variables with the discrete ones first, and find their latent matrix."""
        discrete = [name for name in sorted(linked) if self._distributions[name].is_discrete]
        continuous = [name for name in sorted(linked) if name not in discrete]
        names = discrete + continuous

        def latent_correlation(first: str, second: str) -> Any:
            return self._latent_correlations.get(pair_key(first, second), np.zeros(()))

        matrix = moments.correlation_matrix(names, latent_correlation)
        if self._estimated:
            matrix = copula.nearest_possible(matrix)
        return _Block(names, matrix)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        rules = []
        for block in self._blocks(names):
            if block.latent is None:
                owner = self._owners[block.names[0]]
                rules.append(owner.rule(block.names, size))
            else:
                distributions = [self._distributions[name] for name in block.names]
                rules.append(copula.correlated_rule(distributions, block.latent, size))
        return product_rule(rules, size)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        values: dict[str, Array] = {}
        for block in self._blocks(names):
            columns = [list(names).index(name) for name in block.names]
            block_uniforms = uniforms[:, columns]
            if block.latent is None:
                owner = self._owners[block.names[0]]
                values.update(owner.draw(block.names, block_uniforms))
            else:
                scores = copula.cholesky(block.latent, block.names) @ ndtri(block_uniforms).T
                for row, name in enumerate(block.names):
                    values[name] = self._distributions[name].values_at(scores[..., row, :])
        return values

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        if self._pairs:
            return super().sample(patches, generator)
        values: dict[str, Array] = {}
        for part in self.parts:
            values.update(part.sample(patches, generator))
        return values

    def is_proportion(self, name: str) -> bool:
        return self._owners[name].is_proportion(name)

    def rescaled(self, means: Values, variances: Values) -> Joint:
        parts = []
        for part in self.parts:
            part_means = {name: means[name] for name in part.names if name in means}
            if part_means:
                part_variances = {name: variances[name] for name in part_means}
                parts.append(with_moments(part, part_means, part_variances))
            else:
                parts.append(part)
        correlations = {pair: moments.correlation_of(self, *pair) for pair in self._pairs}
        return attrs.evolve(self, parts=parts, covariances={}, correlations=correlations)

    def seen_by(self, process: str) -> Joint:
        return self._with_parts([part.seen_by(process) for part in self.parts])

    @property
    def parameters(self) -> tuple[str, ...]:
        names: list[str] = []
        for part in self.parts:
            names += part.parameters
        return tuple(dict.fromkeys(names))

    def with_parameters(self, values: Values) -> Joint:
        return self._with_parts([part.with_parameters(values) for part in self.parts])

    def over_occasions(self) -> Joint:
        return self._with_parts([part.over_occasions() for part in self.parts])

    def occasions(self) -> list[Occasions]:
        occasions: list[Occasions] = []
        for part in self.parts:
            occasions += part.occasions()
        return occasions

    def _with_parts(self, parts: Sequence[SpatialVariation]) -> Joint:
        """Return this with other parts, or itself, with all that it has cached, if none is new."""
        is_same = all(new is old for new, old in zip(parts, self.parts, strict=True))
        if is_same:
            return self
        return attrs.evolve(self, parts=parts)

    @property
    def levels(self) -> tuple[str, ...]:
        levels: list[str] = []
        for part in self.parts:
            if part.names and not part.levels:
                return ()  # That part's variance belongs to no level, so the whole has no split.
            levels += part.levels
        return tuple(dict.fromkeys(levels))

    def level_covariance(self, level: str, first: str, second: str) -> Array:
        owner = self._owners[first]
        if owner is self._owners[second] and level in owner.levels:
            return owner.level_covariance(level, first, second)
        return np.zeros(())

    @property
    def measured(self) -> tuple[Measurement, ...]:
        measurements = list(self._measured)
        for part in self.parts:
            measurements += part.measured
        return tuple(measurements)

    @property
    def notes(self) -> tuple[str, ...]:
        notes: list[str] = []
        for part in self.parts:
            notes += part.notes
        return tuple(notes)

    def independent_parts(self) -> list[SpatialVariation]:
        linked_names: set[str] = set()
        for pair in self._pairs:
            linked_names.update(pair)
        linked_parts = []
        if linked_names:
            linked_parts = [part for part in self.parts if linked_names.intersection(part.names)]

        parts: list[SpatialVariation] = []
        for part in self.parts:
            is_linked = any(part is linked_part for linked_part in linked_parts)
            if not is_linked:
                parts += part.independent_parts()
            elif part is linked_parts[0]:  # The linked parts stay together, where the first was.
                parts.append(attrs.evolve(self, parts=linked_parts, measured=()))
        # A measured covariance may be between parts, so it becomes a part with no inputs.
        if self._measured:
            parts.append(Joint([], measured=self._measured))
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
            "measured": [attrs.asdict(measurement) for measurement in self._measured],
        }


def join_variations(parts: Sequence[SpatialVariation]) -> SpatialVariation:
    """Combine independent sources of variation.

    Args:
        parts: The sources. No input may be in more than one.

    Returns:
        A ``Joint`` of them, or the part itself if there is only one.
    """
    if len(parts) == 1:
        return parts[0]
    return Joint(parts)


def marginal(variation: SpatialVariation, name: str) -> Distribution | None:
    """Find one input's own distribution, over all levels together.

    Args:
        variation: Any variation that includes the input.
        name: The input.

    Returns:
        Its ``Distribution``, or ``None`` if it has none, as with a sample or with moments alone.
    """
    part = variation.part_with(name)
    if part.levels:
        # Rescaling gives the total over the levels, even when no moment is changed.
        total = with_moments(part, {}, {})
        part = total.part_with(name)
    if isinstance(part, Distribution):
        return part
    return None
