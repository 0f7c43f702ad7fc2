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
from stt_methods.fitting.candidate import FitFailedError, with_profiles
from stt_methods.fitting.families import Counts
from stt_methods.fitting.identifiability import identifiability_warnings
from stt_methods.fitting.observations import RESPONSE, TRIALS, Observations, read_observations
from stt_methods.fitting.parameter_checks import without_wording
from stt_methods.fitting.problem import only_member
from stt_methods.numerics.optimiser import (
    Members,
    Objective,
    Optimum,
    minimise,
    objective_by_differences,
)
from stt_methods.numerics.profiles import Profiles, refit_and_profile, standard_errors

# The two parameters, and their bounds.
_NAMES = ("mean", "cv2")
_LOWER = np.array([1e-12, 0.0])
_UPPER = np.array([np.inf, 100.0])


@attrs.frozen
class LatentVariation(Estimator):
    """Maximum likelihood for the ``mean`` and ``cv2`` (CV²) of an input that varies among rows.

    The model gives each row's mean count, given ``variable``, which is integrated out. Counts are
    binomial if there are ``trials``, and else Poisson. Other inputs are columns or have values.

    Attributes:
        model: The model of a row's mean count, with one output.
        response: The column of counts.
        variable: The model input that varies among rows and is never observed.
        trials: The number of trials in each row: a column, or one number.
        columns: The column, or formula of columns, for inputs with no column of their own name.
        distribution: The family of the variable's distribution among rows. By default it is
            ``Gamma``.
        level: The coverage of the profile-likelihood intervals.
    """

    model: LocalModel
    response: str
    variable: str
    trials: str | int | None = attrs.field(default=None, kw_only=True)
    columns: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    distribution: Family = attrs.field(default=Gamma, kw_only=True)
    level: float = attrs.field(default=0.95, kw_only=True, converter=check_level)

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        observations = self._read(as_table(table))
        best, profiles = self._maximise(observations)
        point = best.point[0]
        loss = best.loss[0]
        dataset = xr.Dataset(
            {
                "estimate": ("parameter", point),
                "std_error": ("parameter", _standard_errors(best)),
                "log_likelihood": -loss,
                "aic": 2 * loss + 2 * len(_NAMES),
            },
            coords={"parameter": list(_NAMES)},
        )
        distribution_name = getattr(self.distribution, "__name__", "given").lower()
        inputs = {
            **observations.patches.describe(),
            "rows_in_words": [observations.rows_in_words],
            "error": observations.family.name,
            "level": self.level,
            "latent": f"{self.variable} has a {distribution_name} distribution among rows",
            "latent_variable": self.variable,
            "distribution": family_name(self.distribution),
        }
        result = make_result(
            "fit",
            with_profiles(dataset, profiles),
            model=self.model,
            inputs=inputs,
            warnings=self._warnings(observations, point, profiles),
        )
        return LatentFinding(result, {"point": point}, self, observations)

    def _read(self, table: pd.DataFrame) -> Observations:
        """Read the counts, and the columns of the model's other inputs."""
        if self.variable not in self.model.inputs:
            raise unknown_name("model input", self.variable, self.model.inputs)
        other_inputs = [name for name in self.model.inputs if name != self.variable]
        columns = match_inputs(table, other_inputs, self.model.values, self.columns)
        self.model.require([*columns, *self.model.values, self.variable])
        columns[RESPONSE] = self.response
        if not self.trials:
            return read_observations(table, columns, "poisson")

        if isinstance(self.trials, str):
            columns[TRIALS] = self.trials
        observations = read_observations(table, columns, "binomial", trials=self.trials)
        values = observations.patches.values
        if np.array_equal(values[RESPONSE], values[TRIALS]):
            raise InputError(
                f"{observations.patches.source}: the counts in {self.response!r} are all at their "
                f"limit, so they say nothing about how {self.variable} varies."
            )
        return observations

    def _maximise(self, observations: Observations) -> tuple[Optimum, Profiles]:
        """Maximise the likelihood, and profile it."""
        from scipy.special import chdtri

        each_row_once = np.ones((1, len(observations.patches)))
        objective = self.objective(observations, each_row_once)
        # Start from the best power of 10 for the mean, with a CV² of 0.5.
        means = 10.0 ** np.arange(-6, 7)
        starts = np.column_stack([means, np.full(len(means), 0.5)])
        with np.errstate(all="ignore"):
            losses, _, _ = objective(starts, only_member(len(starts)))
        best_start = starts[np.argsort(losses)[:1]]
        best = minimise(objective, best_start, _LOWER, _UPPER)
        if not best.converged[0]:
            raise FitFailedError(f"The fit of the variation in {self.variable} did not converge.")
        rise = chdtri(1, 1 - self.level) / 2
        return refit_and_profile(objective, best, _standard_errors, _LOWER, _UPPER, rise)

    def _warnings(self, observations: Observations, point: Array, profiles: Profiles) -> list[str]:
        """Warn of estimates that the data do not pin down, and of rows that say nothing."""
        is_unidentified = np.zeros(len(_NAMES), bool)
        checks = identifiability_warnings(_NAMES, point, _LOWER, _UPPER, is_unidentified, profiles)
        warnings: list[str] = [without_wording(check) for check in checks]
        warnings += observations.warnings
        trials = observations.family.trials
        if trials is not None and not trials.all():
            empty_count = (trials == 0).sum()
            warnings.append(
                f"{empty_count} of {len(trials)} rows have no {self.trials!r}, and so say "
                f"nothing about {self.variable}."
            )
        return warnings

    def law(self, points: Array) -> SpatialVariation:
        """Return the variable's distribution among rows.

        Args:
            points: An array whose last axis holds the mean and the CV².

        Returns:
            The member of ``distribution`` with those moments, or a batch of them.
        """
        mean = points[..., 0]
        cv2 = points[..., 1]
        return distribution_with_moments(self.distribution, self.variable, mean, cv2 * mean**2)

    def objective(self, seen: Observations, weights: Array, rough: bool = False) -> Objective:
        """Make the marginal likelihood, in which the variable is integrated out.

        Args:
            seen: The counts, and the columns of the model's other inputs.
            weights: How often each row counts (resample, row). One set of weights serves for all
                the members of a batch.
            rough: Whether half as many quadrature nodes will do, as in refits.

        Returns:
            A function of points (mean, CV²) and of the resample that each belongs to. It gives the
            negative log-likelihood, its gradient and its curvature.
        """
        observations = seen
        # Counts repeat, and identical rows need only one integral.
        all_rows = np.column_stack(list(observations.patches.values.values()))
        distinct_rows, row_codes = np.unique(all_rows, axis=0, return_inverse=True)
        is_copy_of = row_codes.ravel()[:, None] == np.arange(len(distinct_rows))
        distinct_weights = weights @ is_copy_of
        columns = {}
        for position, name in enumerate(observations.patches.values):
            columns[name] = distinct_rows[:, [position]]
        family = attrs.evolve(
            observations.family, observed=columns[RESPONSE], trials=columns.get(TRIALS)
        )
        assert isinstance(family, Counts)

        # The higher a count, the narrower its likelihood, and the more nodes it takes.
        node_count = int(np.clip(60 * np.sqrt(family.observed.max()), 120, 3000))
        if rough:
            node_count //= 2

        def row_log_likelihoods(point: Array) -> Array:
            rule = self.law(point).rule([self.variable], node_count)
            (mean,) = self.model.evaluate({**columns, **rule.points}).values()
            likelihood_at_nodes = np.exp(family.log_density(mean))
            return np.asarray(np.log(likelihood_at_nodes @ rule.weights))

        def loss(points: Array, members: Members) -> Array:
            distinct_points, point_codes = np.unique(
                points.reshape(-1, 2), axis=0, return_inverse=True
            )
            # One point at a time stays in the processor's cache.
            by_point = np.array([row_log_likelihoods(point) for point in distinct_points])
            log_likelihoods = by_point[point_codes].reshape((*points.shape[:-1], -1))
            member_weights = distinct_weights[members % len(distinct_weights)]
            return np.asarray(-np.vecdot(log_likelihoods, member_weights))

        return objective_by_differences(loss, np.array([1e-12, 0.1]), _LOWER)


def _standard_errors(optimum: Optimum) -> Array:
    """Return the standard errors of the mean and the CV². One on its lower bound has none."""
    errors, _ = standard_errors(optimum.curvature[0], optimum.point[0] > _LOWER)
    return errors


@attrs.frozen(eq=False)
class LatentFinding(Finding):
    """The fitted variation. Its ``numbers`` have one entry, ``point``: the mean and the CV².

    Attributes:
        estimator: The estimator, which can refit a resample.
        observations: The data that were fitted.
    """

    result: xr.Dataset
    numbers: Numbers
    estimator: LatentVariation
    observations: Observations

    vectorised = True

    def declaration(self) -> Declaration:
        return Declaration()

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        weights = counts[:, self.observations.patches.positions]
        objective = self.estimator.objective(self.observations, weights, rough=True)
        starts = np.tile(self.numbers["point"], (len(counts), 1))
        refits = minimise(objective, starts, _LOWER, _UPPER, iterations=50, tolerance=1e-4)
        return {"point": np.where(refits.converged[:, None], refits.point, np.nan)}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.estimator.law(numbers["point"])
