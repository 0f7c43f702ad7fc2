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


@attrs.frozen
class TaylorLaw(Estimator):
    """variance = a × mean^b among ``groups``, by least squares on the logs."""

    value: str
    groups: tuple[str, ...] = attrs.field(converter=split_levels)
    level: float = attrs.field(default=0.95, kw_only=True, converter=check_level)

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        if not self.groups:
            raise InputError("Taylor's law compares groups. Name the columns that mark them.")
        data = select_survey(as_table(table), {"value": self.value}, self.groups)
        grouped = pd.Series(data.values["value"]).groupby(data.nested(self.groups)[-1])
        every = grouped.agg(["mean", "var", "size"])
        used = every[(every["mean"] > 0) & (every["var"] > 0)]
        if len(used) < 3 or used["mean"].nunique() < 2:
            raise InputError(
                f"{data.source}: Taylor's law needs three groups that have two rows, a positive "
                f"mean and some variance, and whose means differ. There are {len(used)}."
            )
        notes = list(data.notes)
        if len(used) < len(every):
            notes.append(
                f"{len(every) - len(used)} of {len(every)} groups were left out: they have one "
                "row, no variance or no positive mean."
            )
        if used["size"].median() < 10:
            notes.append("Most groups have under ten rows, which biases a downwards and b as well.")
        line = PowerLaw.of(np.log(used[["mean", "var"]].to_numpy()), np.zeros((len(used), 2, 2)))
        inputs = {**data.describe(), "taylor": "/".join(self.groups), "replicates": self.groups}
        inputs["rows_in_words"] = [describe_rows(data, (), ["value"])]
        return line.result(self.level, inputs, notes)


class PowerLaw(NamedTuple):
    """A fitted line.

    Attributes:
        points: Each group's log mean and log variance (group, 2).
        std_errors: Those of the intercept and of the exponent.
    """

    points: Array
    intercept: float
    exponent: float
    std_errors: Array

    @classmethod
    def of(cls, points: Array, errors: Array) -> PowerLaw:
        """Fit the line, given the covariances (group, 2, 2) of each point's errors."""
        (x, y) = points.T
        slope = 2.0
        scatter = 0.0
        count = len(points)
        xx = errors[:, 0, 0]
        xy = errors[:, 0, 1]
        yy = errors[:, 1, 1]
        for _ in range(50):
            noise = np.maximum(yy - 2 * slope * xy + slope**2 * xx, 1e-30)
            # A group's own error is itself noisy, and goes with its estimate, so it is half pooled.
            weights = 1 / ((noise + noise.mean()) / 2 + scatter)
            shares = weights / weights.sum()
            dx = x - shares @ x
            dy = y - shares @ y
            own = weights * (1 - shares)
            spread = weights @ dx**2 - own @ xx
            if not spread > 0.3 * (weights @ dx**2):
                raise InputError(
                    "The groups' means differ too little, beside their errors, to show how the "
                    "variance follows the mean."
                )
            slope = (weights @ (dx * dy) - own @ xy) / spread
            squares = weights @ (dy - slope * dx) ** 2 * (count - 1) / (count - 2)
            scatter = max((squares - own @ noise) / own.sum(), 0)
        variances = noise + scatter
        se = np.sqrt(weights**2 @ (dx**2 * variances + (xy - slope * xx) ** 2)) / spread
        std_errors = np.array([np.sqrt(shares**2 @ variances + (shares @ x * se) ** 2), se])
        return cls(points, float(shares @ (y - slope * x)), float(slope), std_errors)

    @classmethod
    def of_draws(cls, draws: Sequence[Array]) -> PowerLaw:
        """Fit the line to each group's draws (draw, 2) of its mean and variance.

        Centres and errors come from quantiles and ranks, since some draws of a variance are 0.
        """
        from scipy.stats import spearmanr

        centres = []
        errors = []
        for own in draws:
            logs = np.log(np.maximum(own, 1e-300))
            low, centre, high = np.quantile(logs, [0.16, 0.5, 0.84], axis=0)
            sd = (high - low) / 2
            correlation = 2 * np.sin(np.pi / 6 * spearmanr(logs).statistic)
            centres.append(centre)
            errors.append(np.outer(sd, sd) * [[1, correlation], [correlation, 1]])
        line = cls.of(np.array(centres), np.array(errors))
        # That of the intercept leaves out the errors in the means, so it is not given.
        return line._replace(std_errors=line.std_errors * [np.nan, 1])

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return len(self.points) - 2

    @property
    def constant_cv_p_value(self) -> float:
        """The two-sided p-value for an exponent of 2."""
        from scipy.special import stdtr

        return float(2 * stdtr(self.df, -abs(self.exponent - 2) / self.std_errors[1]))

    def result(self, level: float, inputs: Mapping[str, Any], notes: Sequence[str]) -> xr.Dataset:
        """Label the fit."""
        from scipy.special import stdtrit

        (x, y) = self.points.T
        a = np.exp(self.intercept)
        fitted = self.intercept + self.exponent * x
        margins = stdtrit(self.df, (1 + level) / 2) * self.std_errors[:, None] * [-1, 1]
        loss = len(x) / 2 * (np.log(2 * np.pi * np.mean((y - fitted) ** 2) + 1e-300) + 1)
        with np.errstate(over="ignore"):
            ends = [a * np.exp(margins[0]), self.exponent + margins[1]]
        dataset = xr.Dataset(
            {
                "estimate": ("parameter", [a, self.exponent]),
                "std_error": ("parameter", self.std_errors * [a, 1]),
                "estimate_interval": (("parameter", "bound"), ends),
                "log_likelihood": -loss,
                "aic": 2 * loss + 6,
                "constant_cv_p_value": self.constant_cv_p_value,
                "observed": ("row", np.exp(y)),
                "fitted": ("row", np.exp(fitted)),
                "residual": ("row", y - fitted),
                "predictor": (("variable", "row"), [np.exp(x)]),
            },
            coords={"parameter": ["a", "b"], "bound": BOUNDS, "variable": ["mean"]},
        )
        inputs = {**inputs, "level": level, "df": self.df}
        return make_result("fit", dataset, inputs=inputs, warnings=notes)
