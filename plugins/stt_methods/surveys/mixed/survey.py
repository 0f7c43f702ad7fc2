"""From a survey's rows to its mixed model, and from the model's parameters back to their scales."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.families import FAMILIES, Family, Normal
from stt_methods.surveys.mixed.fixed import Covariate
from stt_methods.surveys.mixed.model import MixedModel
from stt_methods.surveys.mixed.response import Response
from stt_methods.surveys.mixed.terms import (
    Term,
    count_units,
    estimable_terms,
    is_constant_within,
    measured_term,
    tiers_of,
)

# A measurement's error is the effect of its own row, so that errors can covary. What is left is
# given this tiny standard deviation, relative to the variable's, and counts as part of that effect.
_SD_OF_EXACT_VALUES = 1e-3

# The scale of the priors on standard deviations. On a log or logit scale, 1 is a large effect in
# any survey. Other scales have no such yardstick, and get a generous multiple of their own spread.
_PRIOR_ON_LOGS = 1.0
_PRIOR_IN_SDS = 2.5

_LEAST_INDEPENDENT_PART = 1e-7  # Of a column of the design, beyond the columns before it.


class Variable(NamedTuple):
    """One variable in every row, with NaN where it was not observed.

    Attributes:
        name: The variable's name.
        error: The name of its family in ``FAMILIES``, or ``None`` for a measurement.
        link: The scale on which its random effects are normal. ``None`` is the natural scale.
        values: The counts, amounts or hits; or else the measurements, on the scale of the ``link``.
        size: The effort, the trials or the standard error. An exact measurement has none.
    """

    name: str
    error: str | None
    link: str | None
    values: Array
    size: Array | None


class Placement(NamedTuple):
    """How one variable enters the model.

    Attributes:
        rows: The rows that are used. A measurement of a whole unit has one for each unit.
        terms: The names of its random terms.
        covariates: Its fixed effects, apart from the mean.
        centre, scale: The model works with (η - centre) / scale.
    """

    rows: Codes
    terms: list[str]
    covariates: list[Covariate]
    centre: float
    scale: float


@attrs.frozen(eq=False)
class MixedSurvey:
    """A model, with what is needed to put its parameters back on the variables' own scales.

    Attributes:
        model: The model of the standardised variables.
        variables: The observations.
        placements: How each variable enters the model.
        terms: The random terms that at least one variable has.
    """

    model: MixedModel
    variables: Sequence[Variable]
    placements: Sequence[Placement]
    terms: Sequence[Term]

    @classmethod
    def of(
        cls,
        variables: Sequence[Variable],
        terms: Sequence[Term],
        covariates: Sequence[Covariate],
        rows_are_patches: bool,
        source: str,
        strata: Codes | None = None,
    ) -> MixedSurvey:
        """Build the model, giving each variable the terms that its rows can estimate.

        Args:
            variables: The observations.
            terms: All the possible terms, with the rows last.
            covariates: The fixed effects, apart from the means.
            rows_are_patches: Whether the density behind counts has a random effect for each row.
            source: The table's name, for messages.
            strata: Each row's stratum, if the strata are to have variances of their own.
        """
        if strata is None:
            strata = np.zeros_like(terms[0].codes)
        placements = [
            _place(variable, terms, covariates, rows_are_patches, source) for variable in variables
        ]
        used_terms = []
        varies_by_term = []
        for term in terms:
            has_term = [term.name in placement.terms for placement in placements]
            if any(has_term):
                used_terms.append(term)
                varies_by_term.append(has_term)
        varies = np.array(varies_by_term)

        tiers, leaves = tiers_of(terms, [term.name for term in used_terms], strata)
        responses = [
            _response(variable, placement, leaves, used_terms, strata)
            for variable, placement in zip(variables, placements, strict=True)
        ]
        contrasts = _strata_contrasts(used_terms, varies, strata.max() + 1)
        model = MixedModel(tiers, responses, varies, contrasts)
        return cls(model, variables, placements, used_terms)

    @property
    def scales(self) -> Array:
        """What each variable was divided by."""
        return np.array([placement.scale for placement in self.placements])

    @property
    def effects(self) -> list[str]:
        """The names of the fixed effects, apart from the means."""
        names = []
        for placement in self.placements:
            for covariate in placement.covariates:
                if covariate.name not in names:
                    names.append(covariate.name)
        return names

    @property
    def log_jacobian(self) -> float:
        """What standardising adds to the log-likelihood, which is restricted if all is normal."""
        total = 0.0
        for placement in self.placements:
            total += len(placement.rows) * np.log(placement.scale)
            if self.model.is_linear:  # REML integrates over the mean and each other fixed effect.
                units = [covariate.unit for covariate in placement.covariates]
                total += np.log(np.array([1, *units]) / placement.scale).sum()
        return total

    def covariances(self, points: Array) -> Array:
        """Return the components (batch, stratum, term, variable, variable) on the link scales.

        Strata that are alike have one entry between them.
        """
        multipliers = self.model.relative_sds(points) * self.scales
        factors = self.model.factors(points)[:, None] * multipliers[..., None]
        covariances = np.asarray(factors @ factors.mT)
        for index, variable in enumerate(self.variables):
            is_exact = variable.error is None and variable.size is None
            if is_exact:
                finest = self.model.responses[index].finest_term
                variances = covariances[:, :, finest, index, index]
                variances[variances > 0] += (
                    _SD_OF_EXACT_VALUES * self.placements[index].scale
                ) ** 2
        return covariances

    def fixed_effects(self, points: Array, names: Sequence[str]) -> Array:
        """Return the mean and then the named effects (batch, 1 + effect, variable).

        They are on the link scales, and are NaN where a variable lacks an effect.
        """
        effects = np.full((len(points), 1 + len(names), len(self.placements)), np.nan)
        standardised = points[:, self.model.scale_count :]
        for index, placement in enumerate(self.placements):
            columns = self.model.fixed_slices[index]
            mean, *coefficients = placement.scale * standardised[:, columns].T
            effects[:, 0, index] = mean + placement.centre
            for covariate, coefficient in zip(placement.covariates, coefficients, strict=True):
                if covariate.name in names:
                    place = 1 + names.index(covariate.name)
                    effects[:, place, index] = coefficient / covariate.unit
        return effects


def finest_term(terms: Sequence[Term], placement: Placement) -> Term:
    """Return the one of a variable's terms that has the most units."""
    candidates = [term for term in terms if term.name in placement.terms]
    return max(candidates, key=lambda term: count_units(term.codes[placement.rows]))


def _strata_contrasts(terms: Sequence[Term], varies: np.ndarray, stratum_count: int) -> Array:
    """Return the model's ``contrasts`` (parameter, stratum, term, variable).

    In each stratum, one factor multiplies the standard deviations of all a variable's spatial
    levels, and another multiplies that of its residual.
    """
    from scipy.linalg import helmert

    is_residual = np.array([term.name == "residual" for term in terms])
    is_spatial = np.array([term.depth > 0 for term in terms]) & ~is_residual
    contrasts = []
    for variable, has_term in enumerate(varies.T):
        for is_in_group in (is_spatial, is_residual):
            is_scaled = np.zeros(varies.shape, bool)
            is_scaled[:, variable] = is_in_group & has_term
            if not is_scaled.any():
                continue
            for among_strata in helmert(stratum_count):
                contrasts.append(np.multiply.outer(among_strata, is_scaled))
    return np.reshape(contrasts, (len(contrasts), stratum_count, *varies.shape))


def _place(
    variable: Variable,
    terms: Sequence[Term],
    covariates: Sequence[Covariate],
    rows_are_patches: bool,
    source: str,
) -> Placement:
    """Choose a variable's rows, terms, covariates and scale, or raise InputError."""
    rows = np.flatnonzero(~np.isnan(variable.values))
    subject = f"{source}: {variable.name}"
    centre = 0.0
    scale = 1.0
    finest = terms[-1] if rows_are_patches else None
    if variable.error is None:
        finest = measured_term(terms, rows, variable.values[rows])
        codes = finest.codes[rows]
        # A measurement of a whole unit cannot depend on what differs among that unit's rows.
        covariates = [
            covariate
            for covariate in covariates
            if is_constant_within(covariate.values[rows], codes)
        ]
        _, first_of_each_unit = np.unique(codes, return_index=True)
        rows = rows[first_of_each_unit]
        typical_error = 0 if variable.size is None else np.median(variable.size[rows])
        centre = variable.values[rows].mean()
        scale = max(variable.values[rows].std(), typical_error)
        if not scale:
            raise InputError(f"{subject} is the same in every row. Give it as a parameter.")
    elif variable.error == "tweedie" and variable.size is not None:  # Its units are arbitrary.
        centre = np.log(variable.values[rows].sum() / variable.size[rows].sum())

    term_names = estimable_terms(terms, rows, finest, subject)
    random_terms = [term for term in terms if term.name in term_names]
    _require_separable(covariates, random_terms, rows, subject)
    return Placement(rows, term_names, list(covariates), centre, scale)


def _design_matrix(covariates: Sequence[Covariate], rows: Codes) -> Array:
    """Return a column of ones for the mean, and then a column for each covariate."""
    columns = [covariate.values[rows] for covariate in covariates]
    return np.column_stack([np.ones(len(rows)), *columns])


def _require_separable(
    covariates: Sequence[Covariate], terms: Sequence[Term], rows: Codes, subject: str
) -> None:
    """Raise InputError if the fixed effects are collinear, or leave a term nothing to explain."""
    design = _design_matrix(covariates, rows)
    effect_count = design.shape[1]
    if covariates:
        # The diagonal of R, in QR, is the length of what each column adds to those before it.
        # It stops short if there are more columns than rows, and the rest add nothing.
        diagonal = np.abs(np.diag(np.linalg.qr(design, mode="r")))
        independent_parts = np.zeros(effect_count)
        independent_parts[: len(diagonal)] = diagonal
        for covariate, part in zip(covariates, independent_parts[1:], strict=True):
            if part < _LEAST_INDEPENDENT_PART:
                raise InputError(
                    f"{subject} cannot tell the effect of {covariate.name} from the mean and the "
                    "other effects. Take its column out of adjust or strata."
                )
    for term in terms:
        codes = term.codes[rows]
        if count_units(codes) > effect_count:
            continue
        unit_indicators = codes[:, None] == np.unique(codes)
        if np.linalg.matrix_rank(np.hstack([design, unit_indicators])) == effect_count:
            raise InputError(
                f"{subject} has a fixed effect for every {term.name}, so there is no variance to "
                "estimate at that level. Take a column out of adjust or strata."
            )


def _response(
    variable: Variable, placement: Placement, leaves: Codes, terms: Sequence[Term], strata: Codes
) -> Response:
    """Standardise a variable's rows, and pool those that have the same linear predictor."""
    rows = placement.rows
    values = variable.values[rows]
    if variable.size is None:
        size = np.full(len(rows), _SD_OF_EXACT_VALUES)
    else:
        size = variable.size[rows] / placement.scale
    family_class: type[Family]
    if variable.error is None:
        family_class = Normal
        values = (values - placement.centre) / placement.scale
    else:
        family_class = FAMILIES[variable.error]
        size = size * np.exp(placement.centre)

    design = _design_matrix(placement.covariates, rows)
    finest = finest_term(terms, placement)
    _, unit_rows, units = np.unique(finest.codes[rows], return_index=True, return_inverse=True)
    same_within_pools = list(design.T[1:])
    if family_class.has_dispersion:
        same_within_pools.append(size)
    pools = nest_codes(units, leaves[rows])
    for column in same_within_pools:
        _, value_codes = np.unique(column, return_inverse=True)
        pools = nest_codes(pools, value_codes)
    _, pool_rows = np.unique(pools, return_index=True)

    if variable.link in ("log", "log1p", "logit"):
        prior_scale = max(_PRIOR_ON_LOGS / placement.scale, 1.0)
    else:
        prior_scale = _PRIOR_IN_SDS
    term_names = [term.name for term in terms]
    return Response(
        family=family_class(values, size, pools),
        leaves=leaves[rows][pool_rows],
        design=design[pool_rows],
        finest_term=term_names.index(finest.name),
        finest_units=units[pool_rows],
        strata=strata[rows][unit_rows],
        typical_value=values.mean() if family_class.has_power else 1.0,
        prior_scale=prior_scale,
    )
