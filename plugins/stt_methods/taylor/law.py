"""Taylor's power law: variance = a × mean^b, as a straight line through the logs.

Where each group's log mean and log variance have errors, those are correlated, which would bias a
plain regression towards their own slope. Their covariances are then taken out of the weighted sums
of squares (Fuller 1987, section 3.1). With no errors, that is ordinary least squares.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Estimator, InputError, make_result
from stt_core.toolkit.columns import as_table, describe_rows, select_survey, split_levels
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import check_level
from stt_core.toolkit.results import BOUNDS

FEWEST_GROUPS = 3
"""A line through fewer points has no residual degrees of freedom."""

_FEWEST_ROWS_WITHOUT_BIAS = 10
_REWEIGHTINGS = 50
_LEAST_RELIABILITY = 0.3  # The share of the spread among the log means that is not error.
_PARAMETER_COUNT = 3  # For AIC: a, b and the residual variance.


@attrs.frozen
class TaylorLaw(Estimator):
    """Taylor's law, variance = a × mean^b, fitted among groups by least squares on the logs.

    Groups that have one row, no variance or no positive mean are left out, with a warning. Three
    must remain.

    Attributes:
        value: The column whose mean and variance are taken within each group.
        groups: The columns that mark the groups, outermost first, as a list or as ``"site/year"``.
        level: The confidence level of the intervals on a and b.

    Examples:
        Each site has the same coefficient of variation, so the exponent is 2.

        >>> import pandas as pd
        >>> import stt_core as stt
        >>> sites = ["a", "a", "b", "b", "c", "c"] * 5
        >>> densities = [1, 3, 10, 30, 100, 300] * 5
        >>> table = pd.DataFrame({"site": sites, "density": densities})
        >>> law = stt.TaylorLaw("density", "site").estimate(table)
        >>> law["estimate"].values.round(2).tolist()
        [0.28, 2.0]
    """

    value: str
    groups: tuple[str, ...] = attrs.field(converter=split_levels)
    level: float = attrs.field(default=0.95, kw_only=True, converter=check_level)

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        """Fit the law.

        Args:
            table: One row for each sample, with the value and the columns that mark its group.

        Returns:
            A result with the ``estimate``, ``std_error`` and ``estimate_interval`` of a and b.
            Its ``constant_cv_p_value`` tests whether b is 2.
        """
        if not self.groups:
            raise InputError("Taylor's law compares groups. Name the columns that mark them.")
        data = select_survey(as_table(table), {"value": self.value}, self.groups)
        group_codes = data.nested(self.groups)[-1]
        moments = pd.Series(data.values["value"]).groupby(group_codes).agg(["mean", "var", "size"])
        usable = moments[(moments["mean"] > 0) & (moments["var"] > 0)]
        if len(usable) < FEWEST_GROUPS or usable["mean"].nunique() < 2:
            raise InputError(
                f"{data.source}: Taylor's law needs three groups that have two rows, a positive "
                f"mean and some variance, and whose means differ. There are {len(usable)}."
            )

        notes = list(data.notes)
        left_out = len(moments) - len(usable)
        if left_out:
            notes.append(
                f"{left_out} of {len(moments)} groups were left out: they have one "
                "row, no variance or no positive mean."
            )
        if usable["size"].median() < _FEWEST_ROWS_WITHOUT_BIAS:
            notes.append("Most groups have under ten rows, which biases a downwards and b as well.")

        points = np.log(usable[["mean", "var"]].to_numpy())
        line = PowerLaw.of(points, errors=np.zeros((len(usable), 2, 2)))
        inputs = {
            **data.describe(),
            "taylor": "/".join(self.groups),
            "replicates": self.groups,
            "rows_in_words": [describe_rows(data, (), ["value"])],
        }
        return line.result(self.level, inputs, notes)


class PowerLaw(NamedTuple):
    """The fitted line, log variance = intercept + exponent × log mean.

    Attributes:
        points: Each group's log mean and log variance (group, 2).
        intercept: The log of a.
        exponent: b.
        std_errors: Those of the intercept and of the exponent.
    """

    points: Array
    intercept: float
    exponent: float
    std_errors: Array

    @classmethod
    def of(cls, points: Array, errors: Array) -> PowerLaw:
        """Fit the line by reweighted least squares, allowing for errors in both x and y.

        Args:
            points: Each group's log mean x and log variance y (group, 2).
            errors: The covariance matrix of each point's errors (group, 2, 2).
        """
        x, y = points.T
        count = len(points)
        error_xx = errors[:, 0, 0]
        error_xy = errors[:, 0, 1]
        error_yy = errors[:, 1, 1]
        slope = 2.0
        scatter = 0.0  # The variance of the groups' true values about the line.
        for _ in range(_REWEIGHTINGS):
            # The variance that a group's errors give to its residual, y - slope × x.
            noise = np.maximum(error_yy - 2 * slope * error_xy + slope**2 * error_xx, 1e-30)
            # A group's own error is itself noisy, and goes with its estimate, so it is half pooled.
            weights = 1 / ((noise + noise.mean()) / 2 + scatter)
            shares = weights / weights.sum()
            dx = x - shares @ x
            dy = y - shares @ y
            # Centring takes part of each group's error out of the sums of squares.
            error_weights = weights * (1 - shares)
            observed_spread = weights @ dx**2
            true_spread = observed_spread - error_weights @ error_xx
            if not true_spread > _LEAST_RELIABILITY * observed_spread:
                raise InputError(
                    "The groups' means differ too little, beside their errors, to show how the "
                    "variance follows the mean."
                )
            slope = (weights @ (dx * dy) - error_weights @ error_xy) / true_spread
            residual_squares = weights @ (dy - slope * dx) ** 2 * (count - 1) / (count - 2)
            scatter = max((residual_squares - error_weights @ noise) / error_weights.sum(), 0)

        residual_variances = noise + scatter
        product_variances = dx**2 * residual_variances + (error_xy - slope * error_xx) ** 2
        slope_error = np.sqrt(weights**2 @ product_variances) / true_spread
        intercept = shares @ (y - slope * x)
        intercept_error = np.sqrt(shares**2 @ residual_variances + (shares @ x * slope_error) ** 2)
        return cls(points, float(intercept), float(slope), np.array([intercept_error, slope_error]))

    @classmethod
    def of_draws(cls, draws: Sequence[Array]) -> PowerLaw:
        """Fit the line to each group's draws (draw, 2) of its mean and variance.

        Centres and errors come from quantiles and ranks, since some draws of a variance are 0.
        """
        from scipy.stats import spearmanr

        centres = []
        errors = []
        for group_draws in draws:
            logs = np.log(np.maximum(group_draws, 1e-300))
            # For normal draws, these are the mean and one standard deviation on either side.
            low, centre, high = np.quantile(logs, [0.16, 0.5, 0.84], axis=0)
            sd = (high - low) / 2
            # Pearson's correlation of a normal pair, from Spearman's.
            correlation = 2 * np.sin(np.pi / 6 * spearmanr(logs).statistic)
            centres.append(centre)
            errors.append(np.outer(sd, sd) * [[1, correlation], [correlation, 1]])
        line = cls.of(np.array(centres), np.array(errors))
        # The intercept's standard error leaves out the errors in the means, so it is not given.
        return line._replace(std_errors=line.std_errors * [np.nan, 1])

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return len(self.points) - 2

    @property
    def constant_cv_p_value(self) -> float:
        """The two-sided p-value for an exponent of 2."""
        from scipy.special import stdtr

        _, exponent_error = self.std_errors
        t_statistic = abs(self.exponent - 2) / exponent_error
        return float(2 * stdtr(self.df, -t_statistic))

    def result(self, level: float, inputs: Mapping[str, Any], notes: Sequence[str]) -> xr.Dataset:
        """Return the fit as a labelled result, with intervals at this confidence level."""
        from scipy.special import stdtrit

        log_means, log_variances = self.points.T
        a = np.exp(self.intercept)
        fitted = self.intercept + self.exponent * log_means
        residuals = log_variances - fitted
        loss = len(residuals) / 2 * (np.log(2 * np.pi * np.mean(residuals**2) + 1e-300) + 1)
        t_quantile = stdtrit(self.df, (1 + level) / 2)
        intercept_margins, exponent_margins = t_quantile * self.std_errors[:, None] * [-1, 1]
        with np.errstate(over="ignore"):
            intervals = [a * np.exp(intercept_margins), self.exponent + exponent_margins]
        dataset = xr.Dataset(
            {
                "estimate": ("parameter", [a, self.exponent]),
                "std_error": ("parameter", self.std_errors * [a, 1]),
                "estimate_interval": (("parameter", "bound"), intervals),
                "log_likelihood": -loss,
                "aic": 2 * loss + 2 * _PARAMETER_COUNT,
                "constant_cv_p_value": self.constant_cv_p_value,
                "observed": ("row", np.exp(log_variances)),
                "fitted": ("row", np.exp(fitted)),
                "residual": ("row", residuals),
                "predictor": (("variable", "row"), [np.exp(log_means)]),
            },
            coords={"parameter": ["a", "b"], "bound": BOUNDS, "variable": ["mean"]},
        )
        inputs = {**inputs, "level": level, "df": self.df}
        return make_result("fit", dataset, inputs=inputs, warnings=notes)
