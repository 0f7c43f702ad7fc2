"""From a mixed model's parameters to the variation that an average needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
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
from stt_methods.surveys.spatial import ActsAt, Recipe, Shape, named_components
from stt_methods.surveys.transformed import EffectsInTime, TransformedNormal, stratified_moments

_FAMILY_OF_LINK: dict[str | None, Family] = {None: Normal, "log": Lognormal}


class Level(NamedTuple):
    """A term of the model.

    Attributes:
        name: Such as ``site``, ``year`` or ``site:year``.
        depth: How deep in the nest it lies. The occasion has a depth of 0.
        is_passing: Whether its effects are new on each occasion.
    """

    name: str
    depth: int
    is_passing: bool


@attrs.frozen(eq=False)
class MixedRecipe:
    """How the numbers ``means`` (stratum, variable) and ``covariance`` become variation.

    Both are on the link scales, and the second is (stratum, level, variable, variable). If the
    strata are alike, its first axis has a length of 1.

    Attributes:
        links: Each variable's link, by name.
        levels: The model's terms. The methods refer to them by index.
        depths: The depth of each level that ``acts_at`` may name.
        strata: The column of the strata, if there are any.
        shares: Each stratum's share of the area.
        acts_at, distribution: As for ``Components``.
        default_level: The level at which a process acts unless ``acts_at`` says otherwise.
        has_shape: Whether the model or the user says anything of the distribution.
        notes: What the variation should tell the user.
        own_values: For an empirical distribution, the patches' ``unit_means`` and ``weights``.
    """

    links: Mapping[str, str | None]
    levels: Sequence[Level]
    depths: Mapping[str, int]
    strata: str | None
    shares: Array
    acts_at: ActsAt
    default_level: str
    distribution: Shape | Literal["empirical"]
    has_shape: bool
    notes: Sequence[str]
    own_values: Numbers = attrs.field(factory=dict)

    @classmethod
    def of(cls, survey: MixedSurvey, settings: SurveySettings, rows: SurveyRows) -> MixedRecipe:
        """Make the recipe for a survey's model."""
        nest_levels = (*settings.nest, "residual")
        links = {variable.name: variable.link for variable in survey.variables}
        return cls(
            links=links,
            levels=[Level(term.name, term.depth, term.is_passing) for term in survey.terms],
            depths={name: depth for depth, name in enumerate(nest_levels, start=1)},
            strata=settings.strata,
            shares=rows.strata.shares,
            acts_at=settings.acts_at,
            default_level=settings.nest[-1] if settings.nest else "residual",
            distribution=settings.distribution,
            has_shape=bool(settings.distribution or settings.se or any(links.values())),
            notes=_sampling_error_notes(survey, settings),
        )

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
    def has_model_shape(self) -> bool:
        """Whether the patches have the distribution that the model itself gives them."""
        families = self._families()
        return not families or families == self._implied_families

    def natural_moments(self, numbers: Numbers, order: Sequence[int]) -> tuple[Array, Array]:
        """Return the natural means, and what the strata and then each level in ``order`` add."""
        totals = np.cumsum(numbers["covariance"][..., order, :, :], axis=-3)
        return stratified_moments(numbers["means"], self.shares, totals, list(self.links.values()))

    def variation(self, numbers: Numbers) -> SpatialVariation:
        """Return the variation among patches within an occasion, at the long-run mean."""
        if isinstance(self.acts_at, Mapping):
            levels = list(self.depths)
            variation_at = partial(self._variation_down_to, numbers)
            return variation_by_process(levels, self.acts_at, self.default_level, variation_at)
        return self._variation_down_to(numbers, self.acts_at or self.default_level)

    def _variation_down_to(self, numbers: Numbers, patch_level: str) -> SpatialVariation:
        """Return the variation that a process meets if it acts at this level."""
        patch_depth = self.depths[patch_level]
        included = [index for index, level in enumerate(self.levels) if level.depth <= patch_depth]
        spatial = [index for index in included if self.levels[index].depth > 0]
        if not spatial and not self.strata:
            names = " and ".join(self.links)
            raise InputError(
                f"{names} differs only among occasions, so there is no spatial variation to "
                "estimate. Give it as a parameter, or take one row for each occasion."
            )
        proportions = tuple(name for name, link in self.links.items() if link == "logit")
        variation = attrs.evolve(self._variation_from(numbers, spatial), _proportions=proportions)
        has_occasions = spatial != included
        if not has_occasions:
            return variation
        in_time = None
        if self.has_shape and self.has_model_shape:
            in_time = self._effects_in_time(numbers, patch_depth)
        over_occasions = self._variation_from(numbers, included)
        return attrs.evolve(variation, _over_occasions=over_occasions, _in_time=in_time)

    def _effects_in_time(self, numbers: Numbers, patch_depth: int) -> EffectsInTime:
        """Sort the levels by how their effects change from one occasion to the next."""
        lasting = []
        shared = []
        passing = []
        within = []
        for index, level in enumerate(self.levels):
            if level.depth > patch_depth:
                within.append(index)
            elif level.depth == 0:
                shared.append(index)
            elif level.is_passing:
                passing.append(index)
            else:
                lasting.append(index)
        return EffectsInTime(
            self.links,
            numbers["means"],
            self.shares,
            lasting=_summed_covariance(numbers, lasting),
            shared=_summed_covariance(numbers, shared),
            passing=_summed_covariance(numbers, passing),
            within=_summed_covariance(numbers, within),
        )

    def _variation_from(self, numbers: Numbers, included: Sequence[int]) -> Nested:
        """Return the variation that the strata and these levels make, averaging over the others."""
        others = [index for index in range(len(self.levels)) if index not in included]
        means, components = self.natural_moments(numbers, [*included, *others])
        names = tuple(self.links)
        level_names = tuple(self.levels[index].name for index in included)
        # The first component is the one among strata.
        if self.strata:
            level_names = (self.strata, *level_names)
            components = components[..., : len(included) + 1, :, :].copy()
        else:
            components = components[..., 1 : len(included) + 1, :, :].copy()
        diagonal = np.arange(len(names))
        variances = components[..., diagonal, diagonal]
        components[..., diagonal, diagonal] = variances.clip(0)  # Rounding can take them below 0.

        families = self._families()
        if families:
            recipe = Recipe(names, level_names, level_names[-1], families, measured=())
            nested = recipe.variation({"mean": means, "covariance": components, **self.own_values})
            assert isinstance(nested, Nested)
            return attrs.evolve(nested, _notes=(*self.notes, *nested.notes))

        distribution = None
        if self.has_shape:
            among = _summed_covariance(numbers, included)
            within = _summed_covariance(numbers, others)
            distribution = TransformedNormal(
                self.links, numbers["means"], self.shares, among, within
            )
        return Nested(
            {name: means[..., index] for index, name in enumerate(names)},
            named_components(components, level_names, names),
            distribution=distribution,
            _notes=tuple(self.notes),
        )

    @property
    def _implied_families(self) -> dict[str, Family]:
        """The kind of distribution that each variable's link implies, where it has a name."""
        return {
            name: _FAMILY_OF_LINK[link]
            for name, link in self.links.items()
            if link in _FAMILY_OF_LINK
        }

    def _families(self) -> dict[str, Family] | Literal["empirical"]:
        """Return each variable's kind of distribution; ``{}`` if only the model describes them."""
        if self.distribution == "empirical":
            return "empirical"
        implied = self._implied_families
        families = dict(implied)
        if isinstance(self.distribution, Mapping):
            families.update(self.distribution)
        elif self.distribution:
            families.update(dict.fromkeys(self.links, self.distribution))
        if families != implied:
            return families
        # With several strata, or a link such as the logit, the model's distribution has no name.
        all_have_names = len(implied) == len(self.links) and len(self.shares) == 1
        if self.has_shape and all_have_names:
            return families
        return {}


def _summed_covariance(numbers: Numbers, levels: Sequence[int]) -> Array:
    """Add up the components of the levels with these indices, on the link scales."""
    return np.asarray(numbers["covariance"][..., levels, :, :].sum(axis=-3))


def _sampling_error_notes(survey: MixedSurvey, settings: SurveySettings) -> list[str]:
    """Return a note if the residual is left out as sampling error, and only by default."""
    term_names = [term.name for term in survey.terms]
    if settings.acts_at is not None or not settings.nest or term_names[-1] != "residual":
        return []
    level = settings.nest[-1]
    occasion = settings.occasion
    if not occasion:
        subject = f"Variation among rows within a {level}"
    elif f"{level}:{occasion}" in term_names:
        subject = f"Variation among rows within a {level} and {occasion}"
    else:
        subject = f"With one row for each {level} and {occasion}, their interaction"
    return [
        f"{subject} is taken as sampling error and left out. Confirm that with acts_at = "
        f"{level!r}; if each row is a patch, use 'residual'."
    ]
