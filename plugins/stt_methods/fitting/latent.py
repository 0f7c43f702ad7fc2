"""The spatial variation of something that is never seen, such as each patch's risk of attack."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import (
    Declaration,
    Estimator,
    Finding,
    Gamma,
    InputError,
    LocalModel,
    SpatialVariation,
    make_result,
)
from stt_core.toolkit.columns import as_table, match_inputs
from stt_core.toolkit.distributions import Array, Family, distribution_with_moments, family_name
from stt_core.toolkit.formatting import unknown_name
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers, check_level
from stt_methods.fitting.candidate import FitFailedError, undecided, with_profiles
from stt_methods.fitting.families import Counts
from stt_methods.fitting.observations import RESPONSE, TRIALS, Observations, observe
from stt_methods.numerics.optimiser import Members, Objective, Optimum, by_differences, minimise
from stt_methods.numerics.profiles import refit_and_profile, standard_errors

_LOWER = np.array([1e-12, 0.0])
_UPPER = np.array([np.inf, 100.0])


@attrs.frozen
class LatentVariation(Estimator):
    """Maximum likelihood for the ``mean`` and ``cv2`` (CV²) of an input that varies among rows.

    The model gives each row's mean count, given ``variable``, which is integrated out. Counts are
    binomial if there are ``trials``, and else Poisson. Other inputs are columns or have values.
    """

    model: LocalModel
    response: str
    variable: str
    trials: str | int | None = attrs.field(default=None, kw_only=True)
    columns: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    distribution: Family = attrs.field(default=Gamma, kw_only=True)
    level: float = attrs.field(default=0.95, kw_only=True, converter=check_level)

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        from scipy.special import chdtri

        table = as_table(table)
        if self.variable not in self.model.inputs:
            raise unknown_name("model input", self.variable, self.model.inputs)
        others = [name for name in self.model.inputs if name != self.variable]
        columns = match_inputs(table, others, self.model.values, self.columns)
        self.model.require([*columns, *self.model.values, self.variable])
        is_column = self.trials and isinstance(self.trials, str)
        columns.update(
            {RESPONSE: self.response, **({TRIALS: str(self.trials)} if is_column else {})}
        )
        seen = observe(
            table, columns, "binomial" if self.trials else "poisson", trials=self.trials or None
        )
        observed = seen.family.observed
        trials = seen.family.trials
        if np.array_equal(observed, np.asarray(trials)):
            raise InputError(
                f"{seen.data.source}: the counts in {self.response!r} are all at their limit, so "
                f"they say nothing about how {self.variable} varies."
            )
        objective = self.objective(seen, np.ones((1, len(seen.data))))
        grid = np.column_stack([10.0 ** np.arange(-6, 7), np.full(13, 0.5)])
        with np.errstate(all="ignore"):
            losses = objective(grid, np.zeros(len(grid), np.intp))[0]
        best = minimise(objective, grid[np.argsort(losses)[:1]], _LOWER, _UPPER)
        if not best.converged[0]:
            raise FitFailedError(f"The fit of the variation in {self.variable} did not converge.")

        def errors_at(found: Optimum) -> Array:
            return standard_errors(found.curvature[0], found.point[0] > _LOWER)[0]

        rise = chdtri(1, 1 - self.level) / 2
        best, profiles = refit_and_profile(objective, best, errors_at, _LOWER, _UPPER, rise)
        point = best.point[0]
        names = ["mean", "cv2"]
        dataset = xr.Dataset(
            {
                "estimate": ("parameter", point),
                "std_error": ("parameter", errors_at(best)),
                "log_likelihood": -best.loss[0],
                "aic": 2 * best.loss[0] + 4,
            },
            coords={"parameter": names},
        )
        notes = [*undecided(names, point, _LOWER, _UPPER, np.zeros(2, bool), profiles), *seen.notes]
        if trials is not None and not trials.all():
            notes.append(
                f"{(trials == 0).sum()} of {len(trials)} rows have no {self.trials!r}, and so say "
                f"nothing about {self.variable}."
            )
        kind = getattr(self.distribution, "__name__", "given").lower()
        inputs = {
            **seen.data.describe(),
            "rows_in_words": [seen.in_words],
            "error": seen.family.name,
            "level": self.level,
            "latent": f"{self.variable} has a {kind} distribution among rows",
            "latent_variable": self.variable,
            "distribution": family_name(self.distribution),
        }
        result = make_result(
            "fit", with_profiles(dataset, profiles), model=self.model, inputs=inputs, warnings=notes
        )
        return LatentFinding(result, {"point": point}, self, seen)

    def law(self, points: Array) -> SpatialVariation:
        """Return the distribution at these points, whose last axis holds the mean and CV²."""
        mean = points[..., 0]
        cv2 = points[..., 1]
        return distribution_with_moments(self.distribution, self.variable, mean, cv2 * mean**2)

    def objective(self, seen: Observations, weights: Array, rough: bool = False) -> Objective:
        """Make the marginal likelihood, with a row of ``weights`` for each member or for all."""
        # Counts repeat, and identical rows need only one integral.
        rows, which = np.unique(
            np.column_stack([*seen.data.values.values()]), axis=0, return_inverse=True
        )
        weights = weights @ (which.ravel()[:, None] == np.arange(len(rows)))
        columns = {name: rows[:, [at]] for at, name in enumerate(seen.data.values)}
        family = attrs.evolve(seen.family, observed=columns[RESPONSE], trials=columns.get(TRIALS))
        assert isinstance(family, Counts)
        # The more a row counts, the narrower its likelihood, and the more nodes it takes.
        size = int(np.clip(60 * np.sqrt(family.observed.max()), 120, 3000)) // (1 + rough)

        def loss(points: Array, members: Members) -> Array:
            each = []
            distinct, which = np.unique(points.reshape(-1, 2), axis=0, return_inverse=True)
            for point in distinct:  # One at a time stays in the processor's cache.
                rule = self.law(point).rule([self.variable], size)
                (mean,) = self.model.evaluate({**columns, **rule.points}).values()
                each.append(np.log(np.exp(family.log_density(mean)) @ rule.weights))
            rows = np.array(each)[which].reshape((*points.shape[:-1], -1))
            return np.asarray(-np.vecdot(rows, weights[members % len(weights)]))

        return by_differences(loss, np.array([1e-12, 0.1]), _LOWER)


@attrs.frozen(eq=False)
class LatentFinding(Finding):
    """Its one number, ``point``, holds the mean and the CV²."""

    result: xr.Dataset
    numbers: Numbers
    estimator: LatentVariation
    seen: Observations

    vectorised = True

    def declaration(self) -> Declaration:
        return Declaration()

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        objective = self.estimator.objective(self.seen, counts[:, self.seen.data.positions], True)
        starts = np.tile(self.numbers["point"], (len(counts), 1))
        found = minimise(objective, starts, _LOWER, _UPPER, iterations=50, tolerance=1e-4)
        return {"point": np.where(found.converged[:, None], found.point, np.nan)}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.estimator.law(numbers["point"])
