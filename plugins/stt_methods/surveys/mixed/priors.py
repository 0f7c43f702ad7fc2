"""The priors on a mixed model's scale parameters, in the coordinates in which they are sampled.

Standard deviations have half-t priors with 3 degrees of freedom (Gelman 2006). Correlation matrices
have the prior of Lewandowski et al. (2009) with a shape of 1/2, which for one correlation is the
arcsine prior. A uniform prior would pull the strong ones towards 0. A Tweedie's power is uniform.

The sampler's coordinates are the square root of each standard deviation and the inverse tanh of
each partial correlation, in which the posterior is nearly normal. They take the places of the
diagonal and the other entries of the Cholesky factors.
"""

from __future__ import annotations

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.model import MixedModel

_LEAST_STARTING_SD = 0.1


def starting_coordinates(model: MixedModel, point: Array) -> Array:
    """Return the sampler's coordinates for this point's standard deviations, with no correlation.

    The fixed effects are 0, since the sampler takes them as deviations from their estimates.
    """
    entries = model.entries
    sds = np.linalg.norm(model.factors(point[None])[0], axis=-1)
    start = point.copy()
    start[: entries.size] = np.where(entries.is_diagonal, sds[entries.terms, entries.rows], 0)
    start[model.is_sd] = np.sqrt(np.maximum(abs(start[model.is_sd]), _LEAST_STARTING_SD))
    start[model.scale_count :] = 0
    return start


def to_cholesky(model: MixedModel, coordinates: Array) -> Array:
    """Turn the sampler's coordinates (batch, parameter) into the model's scale parameters."""
    partials = _partial_correlations(model, coordinates)
    # Each row of a correlation matrix's Cholesky factor has length 1. An entry is its partial
    # correlation times the length that the entries before it have left.
    left_after = np.sqrt(np.cumprod(1 - partials**2, axis=-1))
    left_before = np.concatenate([np.ones_like(left_after[..., :1]), left_after[..., :-1]], axis=-1)
    sds = np.diagonal(model.factors(coordinates), axis1=-2, axis2=-1)[..., None] ** 2
    factors = sds * left_before * (partials + np.eye(len(model.responses)))

    terms, rows, columns = model.entries
    points = coordinates.copy()
    points[:, model.dispersion_slice] = coordinates[:, model.dispersion_slice] ** 2
    points[:, : model.entries.size] = factors[:, terms, rows, columns]
    return points


@np.errstate(all="ignore")
def log_prior(model: MixedModel, coordinates: Array) -> Array:
    """Return the log prior density (batch,) of the sampler's coordinates, less a constant.

    It includes the Jacobians, and is not finite outside the possible range. The priors on the fixed
    effects and on the strata's own variances are part of the adjusted likelihood instead.
    """
    roots = coordinates[:, model.is_sd]
    relative_sds = roots**2 / _prior_scales(model)
    log_density = (np.log(roots) - 2 * np.log1p(relative_sds**2 / 3)).sum(axis=1)

    terms, rows, columns = model.entries
    partials = _partial_correlations(model, coordinates)[:, terms, rows, columns]
    # For each correlation, count the variables from its column on that have its random effect.
    variables_onwards = np.cumsum(model.varies[:, ::-1], axis=1)[:, ::-1][terms, columns]
    log_density += np.log1p(-(partials**2)) @ ((variables_onwards - 1) / 2)

    # The logit of a uniform power has a logistic distribution.
    logits = np.abs(coordinates[:, model.power_slice])
    log_density -= (logits + 2 * np.log1p(np.exp(-logits))).sum(axis=1)
    return np.asarray(log_density)


def _partial_correlations(model: MixedModel, coordinates: Array) -> Array:
    """Return matrices (batch, term, variable, variable), which are 0 on and above the diagonal."""
    off_diagonal = 1 - np.eye(len(model.responses))
    return np.asarray(np.tanh(model.factors(coordinates)) * off_diagonal)


def _prior_scales(model: MixedModel) -> Array:
    """Return the scale of the half-t prior on each parameter that acts as a standard deviation."""
    variables = [*model.entries.rows[model.entries.is_diagonal], *model.dispersed]
    return np.array([model.responses[index].prior_scale for index in variables])
