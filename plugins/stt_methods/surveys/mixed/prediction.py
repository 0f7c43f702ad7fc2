"""What a fitted mixed model expects of its own rows, and new rows simulated from it."""

from collections.abc import Collection, Sequence

import numpy as np

from stt_core.toolkit import Array, Codes
from stt_methods.surveys.links import natural_mean
from stt_methods.surveys.mixed.families import FAMILIES
from stt_methods.surveys.mixed.fixed import Covariate
from stt_methods.surveys.mixed.survey import MixedSurvey, Variable
from stt_methods.surveys.mixed.terms import Term


def fixed_part(survey: MixedSurvey, point: Array, covariates: Sequence[Covariate]) -> Array:
    """Give the fixed effects' part of η (variable, row), or (variable, 1) if it is constant."""
    names = [one.name for one in covariates]
    mean, *effects = np.nan_to_num(survey.fixed_effects(point[None], names)[0])[..., None]
    parts = (
        effect * one.unit * one.values for effect, one in zip(effects, covariates, strict=True)
    )
    return np.asarray(mean + sum(parts))


def expected_means(
    survey: MixedSurvey, point: Array, at: int, rows: Codes, covariates: Sequence[Covariate]
) -> Array:
    """Give one variable's natural mean on these rows, over all the random effects."""
    variable = survey.variables[at]
    fixed = np.broadcast_to(fixed_part(survey, point, covariates)[at], variable.values.shape)
    variance = survey.covariances(point[None])[0, :, at, at].sum()
    return natural_mean(fixed[rows], variance, variable.link)


def fitted_means(survey: MixedSurvey, point: Array, at: int) -> tuple[Codes, Array, Array]:
    """Give a variable's rows, their natural values, and the means of those over all effects."""
    variable, placed = survey.variables[at], survey.placed[at]
    expected = expected_means(survey, point, at, placed.rows, placed.covariates)
    observed = variable.values[placed.rows]
    if variable.error and variable.size is not None:
        return placed.rows, observed, expected * variable.size[placed.rows]
    return placed.rows, natural_mean(observed, np.zeros(()), variable.link), expected


def simulate_rows(
    survey: MixedSurvey,
    point: Array,
    variables: Sequence[Variable],
    terms: Sequence[Term],
    covariates: Sequence[Covariate],
    patch_levels: Collection[str],
    generator: np.random.Generator,
    batch: tuple[int, ...] = (),
) -> Array:
    """Simulate another layout. Gives the observed and true values (2, variable, *batch, row)."""
    factors = survey.model.factors(point[None])[0] * survey.scales[:, None]
    units = {term.name: term.codes for term in terms}
    errors = np.zeros((*batch, len(variables), len(terms[-1].codes)))
    patch, error_variance = fixed_part(survey, point, covariates) + errors, np.zeros(len(variables))
    for term, factor in zip(survey.terms, factors, strict=True):
        codes = units[term.name]
        scores = generator.standard_normal((*batch, len(factor), codes.max() + 1))
        if term.name in patch_levels:
            patch += (factor @ scores)[..., codes]
        else:
            errors += (factor @ scores)[..., codes]
            error_variance += (factor**2).sum(axis=1)
    dispersions, found = survey.model.dispersions(point[None])[:, 0, 0], []
    for at, one in enumerate(variables):
        predictor = patch[..., at, :] + errors[..., at, :]
        size = np.zeros(len(one.values)) if one.size is None else np.nan_to_num(one.size)
        if one.error:
            values = FAMILIES[one.error].draw(predictor, size, dispersions[at], generator)
        else:
            values = natural_mean(generator.normal(predictor, size), np.zeros(()), one.link)
        true = natural_mean(patch[..., at, :], error_variance[at], one.link)
        found.append([np.where(np.isnan(one.values), np.nan, values), true])
    return np.swapaxes(found, 0, 1)
