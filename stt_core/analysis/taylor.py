"""Taylor's law among repeated surveys: spatial variance = a × mean^b.

Each survey's log mean and log variance have errors, and those are correlated, which would pull a
plain regression towards their own slope. The errors' covariances come from each survey's draws, and
are taken out of the weighted sums of squares (Fuller 1987, section 3.1).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.analysis.draws import Question, Variable
from stt_core.analysis.intervals import IntervalSettings, Uncertainty
from stt_core.analysis.known import KnownParameters
from stt_core.analysis.pipeline import Pipeline, Scenario
from stt_core.errors import InputError
from stt_core.quantities import BOUNDS, Array
from stt_core.result import make_result, record


@attrs.frozen
class MomentsQuestion(Question):
    """The spatial means and variances of some inputs."""

    names: Sequence[str]

    @property
    def asks(self) -> list[Variable]:
        return [("result", "spatial_mean"), ("result", "spatial_variance")]

    def answers(self, scenario: Scenario) -> list[Array]:
        variation = scenario.variation
        means = [variation.mean_of(name) for name in self.names]
        variances = [variation.covariance_of(name, name) for name in self.names]
        return [
            np.array([np.broadcast_to(v, scenario.batch) for v in one])
            for one in (means, variances)
        ]


def moment_draws(pipeline: Pipeline, name: str, settings: IntervalSettings) -> Array:
    """Draws (draw, 2) of an input's spatial mean and variance."""
    surveys = tuple(stage for stage in pipeline.stages if not stage.is_fit)
    alone = attrs.evolve(pipeline, stages=surveys, given=KnownParameters())
    (found,) = Uncertainty.of(alone, settings).intervals(MomentsQuestion([name]))
    return np.asarray(found.estimate + found.draws[~np.isnan(found.draws).any(axis=1)])


def _centre_and_errors(draws: Array) -> tuple[Array, Array]:
    """Of the logs, by quantiles and ranks, since some draws of a variance are 0."""
    from scipy.stats import spearmanr

    logs = np.log(np.maximum(draws, 1e-300))
    low, centre, high = np.quantile(logs, [0.16, 0.5, 0.84], axis=0)
    sd = (high - low) / 2
    correlation = 2 * np.sin(np.pi / 6 * spearmanr(logs).statistic)
    return centre, np.outer(sd, sd) * [[1, correlation], [correlation, 1]]


def taylor_law(
    draws: Mapping[str, Array], name: str, by: str, level: float, notes: Sequence[str] = ()
) -> xr.Dataset:
    """Fit the law to each group's draws of an input's mean and variance."""
    from scipy import stats

    usable = {
        k: v
        for k, v in draws.items()
        if (np.quantile(v, 0.16, axis=0) > 0).all() and v.std(0).all()
    }
    if len(usable) < 3:
        raise InputError(
            f"Taylor's law needs three groups in which {name} is surveyed and clearly varies. "
            f"There are {len(usable)}."
        )
    centres, errors = map(np.array, zip(*map(_centre_and_errors, usable.values()), strict=True))
    (x, y), df = centres.T, len(usable) - 2
    intercept, slope, se = _corrected_line(x, y, errors)
    reach = stats.t.ppf((1 + level) / 2, df) * se * np.array([-1, 1])
    fitted = intercept + slope * x
    loss = len(x) / 2 * (np.log(2 * np.pi * np.mean((y - fitted) ** 2) + 1e-300) + 1)
    dataset = xr.Dataset(
        {
            "estimate": ("parameter", [np.exp(intercept), slope]),
            "std_error": ("parameter", [np.nan, se]),
            "estimate_interval": (("parameter", "bound"), [[np.nan] * 2, slope + reach]),
            "log_likelihood": -loss,
            "aic": 2 * loss + 6,
            "constant_cv_p_value": 2 * stats.t.sf(abs(slope - 2) / se, df),
            "observed": ("row", np.exp(y)),
            "fitted": ("row", np.exp(fitted)),
            "residual": ("row", y - fitted),
            "predictor": (("variable", "row"), [np.exp(x)]),
        },
        coords={"parameter": ["a", "b"], "bound": BOUNDS, "variable": ["mean"]},
    )
    if left_out := [label for label in draws if label not in usable]:
        notes = [
            *notes,
            f"Taylor's law leaves out {by} {', '.join(left_out)}, where the spatial variance of "
            f"{name} cannot be told from 0.",
        ]
    inputs = {"taylor": by, "of": name, "level": level, "df": df, "replicates": [by]}
    return make_result("fit", dataset, inputs=inputs, warnings=notes)


def exponent_of(law: xr.Dataset) -> tuple[float, float, float]:
    """The exponent, its standard error and its degrees of freedom."""
    return float(law.estimate[1]), float(law.std_error[1]), record(law, "inputs")["df"]


def _corrected_line(x: Array, y: Array, errors: Array) -> tuple[float, float, float]:
    """The intercept, the slope and the slope's standard error."""
    slope, scatter, count = 2.0, 0.0, len(x)
    xx, xy, yy = errors[:, 0, 0], errors[:, 0, 1], errors[:, 1, 1]
    for _ in range(50):
        noise = np.maximum(yy - 2 * slope * xy + slope**2 * xx, 1e-12)
        # A group's own error is itself noisy, and goes with its estimate, so it is half pooled.
        weights = 1 / ((noise + noise.mean()) / 2 + scatter)
        shares = weights / weights.sum()
        dx, dy, own = x - shares @ x, y - shares @ y, weights * (1 - shares)
        spread = weights @ dx**2 - own @ xx
        if not spread > 0.3 * (weights @ dx**2):
            raise InputError(
                "The groups' means differ too little, beside their errors, to show how the "
                "variance follows the mean."
            )
        slope = (weights @ (dx * dy) - own @ xy) / spread
        residuals = dy - slope * dx
        scatter = max(
            (weights @ residuals**2 * (count - 1) / (count - 2) - own @ noise) / own.sum(), 0
        )
    variances = noise + scatter
    squares = weights**2 @ (dx**2 * variances + (xy - slope * xx) ** 2)
    return float(shares @ (y - slope * x)), float(slope), float(np.sqrt(squares) / spread)
