"""From a mixed model's parameters to the variation that an average needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import attrs
import numpy as np

from stt_core import InputError, Lognormal, Nested, Normal, SpatialVariation
from stt_core.toolkit.distributions import Array, Family, variation_by_process
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys.mixed.survey import MixedSurvey
from stt_methods.surveys.patches import Patches
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.spatial import ActsAt, Recipe, Shape
from stt_methods.surveys.transformed import EffectsInTime, TransformedNormal, mixture_moments

_IMPLIED: dict[str | None, Family] = {None: Normal, "log": Lognormal}


class Level(NamedTuple):
    """A term of the model, and how deep in the nest it lies. The occasion has a depth of 0."""

    name: str
    depth: int
    is_passing: bool


@attrs.frozen(eq=False)
class MixedRecipe:
    """How the numbers ``means`` (stratum, variable) and ``covariance`` become variation.

    Both are on the link scales, and the second is (stratum, level, variable, variable). Strata
    that are alike have one entry between them.

    Attributes:
        depths: The depth of each level that ``acts_at`` may name.
        usual: The level at which a process acts unless ``acts_at`` says otherwise.
        has_shape: Whether the model or the user says anything of the distribution.
        own_values: For an empirical distribution, the patches' ``unit_means`` and ``weights``.
    """

    links: Mapping[str, str | None]
    levels: Sequence[Level]
    depths: Mapping[str, int]
    strata: str | None
    shares: Array
    acts_at: ActsAt
    usual: str
    distribution: Shape | Literal["empirical"]
    has_shape: bool
    notes: Sequence[str]
    own_values: Numbers = attrs.field(factory=dict)

    def with_own_values(self, means: Array, patches: Patches) -> MixedRecipe:
        """Take the patches' own means (variable, patch) as the distribution's shape."""
        if np.isnan(means).any():
            raise InputError(
                f"An empirical distribution needs every value on every {patches.name}. Name a "
                "distribution instead."
            )
        weights = patches.weights(np.ones(means.shape[1]))
        return attrs.evolve(self, own_values={"unit_means": means, "weights": weights})

    @property
    def has_own_shape(self) -> bool:
        """Whether the patches have the distribution that the model itself gives them."""
        return self._families() in ({}, self._implied)

    def natural(self, numbers: Numbers, order: Sequence[int]) -> tuple[Array, Array]:
        """Give the natural means, and what the strata and then each of these levels add."""
        totals = np.cumsum(numbers["covariance"][..., order, :, :], axis=-3)
        return mixture_moments(numbers["means"], self.shares, totals, list(self.links.values()))

    def variation(self, numbers: Numbers) -> SpatialVariation:
        """Give the variation among patches within an occasion, at the long-run mean."""
        if isinstance(self.acts_at, Mapping):
            down_to = partial(self._down_to, numbers)
            return variation_by_process(list(self.depths), self.acts_at, self.usual, down_to)
        return self._down_to(numbers, self.acts_at or self.usual)

    def _down_to(self, numbers: Numbers, level: str) -> SpatialVariation:
        counted = [at for at, one in enumerate(self.levels) if one.depth <= self.depths[level]]
        spatial = [at for at in counted if self.levels[at].depth]
        if not (spatial or self.strata):
            raise InputError(
                f"{' and '.join(self.links)} differs only among occasions, so there is no spatial "
                "variation to estimate. Give it as a parameter, or take one row for each occasion."
            )
        proportions = tuple(name for name, link in self.links.items() if link == "logit")
        found = attrs.evolve(self._among(numbers, spatial), _proportions=proportions)
        if spatial == counted:
            return found
        passing = [at for at in spatial if self.levels[at].is_passing]
        rest = set(range(len(self.levels))) - {*counted}
        groups = {*spatial} - {*passing}, {*counted} - {*spatial}, passing, rest
        parts = [numbers["covariance"][..., sorted(one), :, :].sum(axis=-3) for one in groups]
        effects = None
        if self.has_shape and self.has_own_shape:
            effects = EffectsInTime(self.links, numbers["means"], self.shares, *parts)
        total = self._among(numbers, counted)
        return attrs.evolve(found, _over_occasions=total, _in_time=effects)

    @property
    def _implied(self) -> dict[str, Family]:
        return {name: _IMPLIED[link] for name, link in self.links.items() if link in _IMPLIED}

    def _among(self, numbers: Numbers, chosen: Sequence[int]) -> Nested:
        """Give the variation that these levels make. The others are averaged over."""
        rest = [at for at in range(len(self.levels)) if at not in chosen]
        mean, parts = self.natural(numbers, [*chosen, *rest])
        names = tuple(self.links)
        first = 0 if self.strata else 1
        parts = parts[..., first : len(chosen) + 1, :, :].copy()
        diagonal = np.arange(len(names))
        parts[..., diagonal, diagonal] = parts[..., diagonal, diagonal].clip(0)  # Rounding.
        levels = (self.strata or "", *(self.levels[at].name for at in chosen))[first:]
        families = self._families()
        if families:
            recipe = Recipe(names, levels, levels[-1], families, ())
            nested = recipe.variation({"mean": mean, "covariance": parts, **self.own_values})
            assert isinstance(nested, Nested)
            return attrs.evolve(nested, _notes=(*self.notes, *nested.notes))
        among, within = (
            numbers["covariance"][..., one, :, :].sum(axis=-3) for one in (chosen, rest)
        )
        shape = TransformedNormal(self.links, numbers["means"], self.shares, among, within)
        pairs = list(combinations_with_replacement(diagonal, 2))
        return Nested(
            {name: mean[..., at] for at, name in enumerate(names)},
            {
                level: {(names[i], names[j]): parts[..., at, i, j] for i, j in pairs}
                for at, level in enumerate(levels)
            },
            distribution=shape if self.has_shape else None,
            _notes=tuple(self.notes),
        )

    def _families(self) -> dict[str, Family] | Literal["empirical"]:
        """Give each variable's kind of distribution, unless only the model describes them."""
        if self.distribution == "empirical":
            return "empirical"
        implied = self._implied
        named = self.distribution or {}
        if isinstance(named, Mapping):
            named = named
        else:
            named = dict.fromkeys(self.links, named)
        families = {**implied, **named}
        is_plain = self.has_shape and len(implied) == len(self.links) and len(self.shares) == 1
        if is_plain or families != implied:
            return families
        return {}


def recipe_for(survey: MixedSurvey, settings: SurveySettings, rows: SurveyRows) -> MixedRecipe:
    """Say how the model's parameters become variation."""
    depths = {name: at + 1 for at, name in enumerate((*settings.nest, "residual"))}
    usual = (settings.nest or ["residual"])[-1]
    notes = []
    names = [term.name for term in survey.terms]
    if settings.acts_at is None and settings.nest and names[-1] == "residual":
        within = usual + (f" and {settings.occasion}" if settings.occasion else "")
        if settings.occasion and f"{usual}:{settings.occasion}" not in names:
            said = f"With one row for each {within}, their interaction is"
        else:
            said = f"Variation among rows within a {within} is"
        notes.append(
            f"{said} taken as sampling error and left out. Confirm that with acts_at = {usual!r}; "
            "if each row is a patch, use 'residual'."
        )
    links = {one.name: one.link for one in survey.variables}
    return MixedRecipe(
        links,
        [Level(term.name, term.depth, term.is_passing) for term in survey.terms],
        depths,
        settings.strata,
        rows.strata.shares,
        settings.acts_at,
        usual,
        settings.distribution,
        bool(settings.distribution or settings.se or any(links.values())),
        notes,
    )
