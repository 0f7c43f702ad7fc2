"""From a survey's rows to its mixed model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.families import FAMILIES, Normal
from stt_methods.surveys.mixed.fixed import Covariate
from stt_methods.surveys.mixed.model import MixedModel, Response
from stt_methods.surveys.mixed.terms import (
    Term,
    count_units,
    estimable_terms,
    is_constant_within,
    own_scale,
    tiers_of,
)

# A measurement's error is the effect of its own row, so that errors can covary. What is left is
# given this tiny standard deviation, relative to the variable's, and counts as part of that effect.
_EXACT = 1e-3

# The scale of the priors on standard deviations. On a log or logit scale, 1 is a large effect in
# any survey. Other scales have no such yardstick, and get a generous multiple of their own spread.
_PRIOR_ON_LOGS = 1.0
_PRIOR_IN_SDS = 2.5


class Variable(NamedTuple):
    """One variable in every row, with NaN where it was not observed.

    Attributes:
        values: The counts, amounts or hits; or else the measurements, on the scale of the ``link``.
        size: The effort, the trials or the standard error. An exact measurement has none.
    """

    name: str
    error: str | None
    link: str | None
    values: Array
    size: Array | None


class Placed(NamedTuple):
    """How a variable enters the model: by its rows, with η less a ``centre`` over a ``scale``."""

    rows: Codes
    terms: list[str]
    covariates: list[Covariate]
    centre: float
    scale: float


@attrs.frozen(eq=False)
class MixedSurvey:
    """A model, with what is needed to put its parameters back on the variables' own scales."""

    model: MixedModel
    variables: Sequence[Variable]
    placed: Sequence[Placed]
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
        """Give each variable the terms that its rows can estimate.

        With each row's stratum, the ``strata`` have variances of their own.
        """
        if strata is None:
            strata = 0 * terms[0].codes
        placed = [_place(one, terms, covariates, rows_are_patches, source) for one in variables]
        used = [term for term in terms if any(term.name in one.terms for one in placed)]
        tiers, leaves = tiers_of(terms, [term.name for term in used], strata)
        each = zip(variables, placed, strict=True)
        responses = [_response(*pair, leaves, used, strata) for pair in each]
        varies = np.array([[term.name in one.terms for one in placed] for term in used])
        contrasts = _contrasts(used, varies, strata.max() + 1)
        return cls(MixedModel(tiers, responses, varies, contrasts), variables, placed, used)

    @property
    def scales(self) -> Array:
        """What each variable was divided by."""
        return np.array([one.scale for one in self.placed])

    @property
    def effects(self) -> list[str]:
        """The names of the fixed effects, apart from the means."""
        return list(dict.fromkeys(own.name for one in self.placed for own in one.covariates))

    @property
    def log_jacobian(self) -> float:
        """What standardising adds to the log-likelihood, which is restricted if all is normal."""
        total = 0.0
        for one in self.placed:
            total += len(one.rows) * np.log(one.scale)
            if self.model.is_linear:
                total += np.log(
                    [1, *(own.unit for own in one.covariates)] / np.array(one.scale)
                ).sum()
        return total

    def covariances(self, points: Array) -> Array:
        """Give the components (batch, stratum, term, variable, variable) on the link scales.

        Strata that are alike have one entry between them.
        """
        sds = self.model.relative_sds(points) * self.scales
        factors = self.model.factors(points)[:, None] * sds[..., None]
        covariances = np.asarray(factors @ factors.mT)
        names = [term.name for term in self.terms]
        for index, (variable, placed) in enumerate(zip(self.variables, self.placed, strict=True)):
            if variable.error is None and variable.size is None:
                finest = names.index(finest_term(self.terms, placed).name)
                variances = covariances[:, :, finest, index, index]
                variances[variances > 0] += (_EXACT * placed.scale) ** 2
        return covariances

    def fixed_effects(self, points: Array, names: Sequence[str]) -> Array:
        """Give the mean, then these effects (batch, 1 + effect, variable); NaN if one has none."""
        found = np.full((len(points), 1 + len(names), len(self.placed)), np.nan)
        fixed = points[:, self.model.scale_count :]
        for at, (one, own) in enumerate(zip(self.placed, self.model.fixed_slices, strict=True)):
            mean, *effects = one.scale * fixed[:, own].T
            found[:, 0, at] = mean + one.centre
            for covariate, effect in zip(one.covariates, effects, strict=True):
                if covariate.name in names:
                    found[:, 1 + names.index(covariate.name), at] = effect / covariate.unit
        return found


def _contrasts(terms: Sequence[Term], varies: np.ndarray, strata: int) -> Array:
    """Let each variable's spatial levels grow together in a stratum, and its residual apart."""
    from scipy.linalg import helmert

    is_residual = np.array([term.name == "residual" for term in terms])
    is_spatial = np.array([term.depth > 0 for term in terms]) & ~is_residual
    groups = [
        np.outer(chosen & own, np.arange(varies.shape[1]) == at)
        for at, own in enumerate(varies.T)
        for chosen in (is_spatial, is_residual)
        if (chosen & own).any()
    ]
    found = [np.multiply.outer(row, group) for group in groups for row in helmert(strata)]
    return np.reshape(found, (len(found), strata, *varies.shape))


def _place(
    variable: Variable,
    terms: Sequence[Term],
    covariates: Sequence[Covariate],
    rows_are_patches: bool,
    source: str,
) -> Placed:
    rows = np.flatnonzero(~np.isnan(variable.values))
    what = f"{source}: {variable.name}"
    centre = 0.0
    scale = 1.0
    finest = terms[-1] if rows_are_patches else None
    if variable.error is None:
        finest = own_scale(terms, rows, variable.values[rows])
        codes = finest.codes[rows]
        # A measurement of a whole unit cannot depend on what differs among that unit's rows.
        covariates = [one for one in covariates if is_constant_within(one.values[rows], codes)]
        rows = rows[np.unique(codes, return_index=True)[1]]
        errors = 0 if variable.size is None else np.median(variable.size[rows])
        centre = variable.values[rows].mean()
        scale = max(variable.values[rows].std(), errors)
        if not scale:
            raise InputError(f"{what} is the same in every row. Give it as a parameter.")
    elif variable.error == "tweedie" and variable.size is not None:  # Its units are arbitrary.
        centre = np.log(variable.values[rows].sum() / variable.size[rows].sum())
    own = estimable_terms(terms, rows, finest, what)
    _require_separable(covariates, [term for term in terms if term.name in own], rows, what)
    return Placed(rows, own, list(covariates), centre, scale)


def _require_separable(
    covariates: Sequence[Covariate], terms: Sequence[Term], rows: Codes, what: str
) -> None:
    """Refuse a fixed effect that others account for, or that leaves a term nothing to explain."""
    design = np.column_stack([np.ones(len(rows)), *(one.values[rows] for one in covariates)])
    if covariates:
        own_parts = np.abs(np.diag(np.linalg.qr(design, mode="r")))
    else:
        own_parts = np.ones(1)
    for covariate, own_part in zip(
        covariates, [*own_parts[1:], *[0] * len(covariates)], strict=False
    ):
        if own_part < 1e-7:
            raise InputError(
                f"{what} cannot tell the effect of {covariate.name} from the mean and the other "
                "effects. Take its column out of adjust or strata."
            )
    for term in terms:
        if count_units(term.codes[rows]) <= design.shape[1]:
            units = term.codes[rows, None] == np.unique(term.codes[rows])
            if np.linalg.matrix_rank(np.hstack([design, units])) == design.shape[1]:
                raise InputError(
                    f"{what} has a fixed effect for every {term.name}, so there is no variance to "
                    "estimate at that level. Take a column out of adjust or strata."
                )


def _response(
    variable: Variable, placed: Placed, leaves: Codes, terms: Sequence[Term], strata: Codes
) -> Response:
    rows = placed.rows
    values = variable.values[placed.rows]
    design = np.column_stack([np.ones(len(rows)), *(one.values[rows] for one in placed.covariates)])
    if variable.size is None:
        size = np.full(len(rows), _EXACT)
    else:
        size = variable.size[rows] / placed.scale
    if variable.error is None:
        values = (values - placed.centre) / placed.scale
    else:
        size = size * np.exp(placed.centre)
    kind = Normal if variable.error is None else FAMILIES[variable.error]
    finest = finest_term(terms, placed)
    _, unit_rows, units = np.unique(finest.codes[rows], return_index=True, return_inverse=True)
    pools = nest_codes(units, leaves[rows])
    for column in (*design.T[1:], *([size] if kind.has_dispersion else [])):
        pools = nest_codes(pools, np.unique(column, return_inverse=True)[1])
    first = np.unique(pools, return_index=True)[1]
    innermost = [term.name for term in terms].index(finest.name), units[first]
    is_relative = variable.link in ("log", "log1p", "logit")
    if is_relative:
        prior_scale = max(_PRIOR_ON_LOGS / placed.scale, 1.0)
    else:
        prior_scale = _PRIOR_IN_SDS
    return Response(
        kind(values, size, pools),
        leaves[rows][first],
        design[first],
        innermost,
        strata[rows][unit_rows],
        values.mean() if kind.has_power else 1.0,
        prior_scale,
    )


def finest_term(terms: Sequence[Term], placed: Placed) -> Term:
    """Find the term that has the most units among a variable's own."""
    own = [term for term in terms if term.name in placed.terms]
    return max(own, key=lambda term: count_units(term.codes[placed.rows]))
