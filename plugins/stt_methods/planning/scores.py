"""Scoring a plan's simulated surveys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel, make_result
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.results import free_dimension_name

_TRIMMED_SHARE = 0.95  # The share of the errors, from the smallest up, in a trimmed mean square.
_TOLERATED_SHORTFALL = 0.02  # Coverage may always fall this far below its level with no warning.
_TOLERATED_REFUSALS = 0.02


class Trial(NamedTuple):
    """One simulated survey's estimate of the transition.

    Attributes:
        truth: The true transition.
        estimate: The survey's estimate. This and the next four are NaN if it was refused.
        lower, upper: The ends of its interval.
        from_fit, from_survey: The estimate if only the parameters, or only the variation, were
            estimated.
        units: How many were sampled at each level.
        refusal: Why the survey could not be analysed. It is empty if it could.
    """

    truth: float
    estimate: float
    lower: float
    upper: float
    from_fit: float
    from_survey: float
    units: Mapping[str, int]
    refusal: str

    @classmethod
    def refused(cls, truth: float, units: Mapping[str, int], refusal: str) -> Trial:
        """Return the trial of a survey that could not be analysed."""
        return cls(truth, np.nan, np.nan, np.nan, np.nan, np.nan, units, refusal)

    @property
    def transitions(self) -> tuple[float, ...]:
        """The true transition and its five estimates, in the order of the fields."""
        return self.truth, self.estimate, self.lower, self.upper, self.from_fit, self.from_survey

    def cost(self, unit_costs: Mapping[str, float]) -> float:
        """Return what the survey cost."""
        return sum(unit_costs.get(level, 0) * count for level, count in self.units.items())


def score_designs(
    trials: Sequence[Sequence[Trial]],
    counts_by_level: Mapping[str, Sequence[int]],
    *,
    costs: Mapping[str, float],
    budget: float | None,
    model: LocalModel,
    inputs: Mapping[str, Any],
    seed: int,
    warnings: Sequence[str],
) -> xr.Dataset:
    """Return the plan's result.

    Args:
        trials: Each design's trials. The designs are every combination of ``counts_by_level``, with
            the last level changing fastest.
        counts_by_level: The numbers of units that were tried at each level.
        costs: The cost of one unit, by level.
        budget: The most that a survey may cost, if there is a limit.
        model, inputs, seed, warnings: For the result's record. The inputs include the intervals'
            ``level`` and the number of ``surveys``.
    """
    refusals: Counter[str] = Counter()
    for design_trials in trials:
        refusals.update(trial.refusal for trial in design_trials if trial.refusal)
    if refusals.total() == sum(map(len, trials)):
        raise InputError(f"No simulated survey could be analysed. {_commonest(refusals)}")

    first_trial = trials[0][0]
    dataset = _tabulate_scores(trials, counts_by_level, costs).assign(transition=first_trial.truth)
    warnings = list(warnings)

    # A design fails only if it is three standard errors short, since a plan looks at several.
    level = inputs["level"]
    standard_error = np.sqrt(level * (1 - level) / inputs["surveys"])
    covers_well = dataset.coverage >= level - max(_TOLERATED_SHORTFALL, 3 * standard_error)
    if not covers_well.all():
        warnings.append(_coverage_warning(dataset, covers_well, level))
    most_refused = float(dataset.refused.max())
    if most_refused > _TOLERATED_REFUSALS:
        warnings.append(
            f"Up to {most_refused:.0%} of a design's surveys could not be analysed. "
            f"{_commonest(refusals)}"
        )

    if not costs:
        dataset = dataset.drop_vars("cost")
    elif budget is not None:
        is_affordable = (dataset.cost <= budget) & dataset.interval_width.notnull()
        dataset["best"] = _mark_best(dataset, is_affordable, covers_well)
        if not is_affordable.any():
            cheapest = float(dataset.cost.min())
            warnings.append(f"No design is within the budget. The cheapest costs {cheapest:g}.")

    return make_result(
        "plan",
        dataset,
        model=model,
        inputs={**inputs, "costs": costs, "budget": budget, "units": first_trial.units},
        seed=seed,
        standing="simulated",
        warnings=warnings,
    )


def _commonest(refusals: Counter[str]) -> str:
    ((refusal, _),) = refusals.most_common(1)
    return refusal


def _tabulate_scores(
    trials: Sequence[Sequence[Trial]],
    counts_by_level: Mapping[str, Sequence[int]],
    costs: Mapping[str, float],
) -> xr.Dataset:
    """Return every design's scores, with a dimension for each level."""
    scores = [_score_design(design_trials, costs) for design_trials in trials]
    coords = {free_dimension_name(level): list(counts) for level, counts in counts_by_level.items()}
    shape = [len(counts) for counts in counts_by_level.values()]
    variables = {}
    for name in scores[0]:
        values = [design_scores[name] for design_scores in scores]
        variables[name] = (list(coords), np.reshape(values, shape))
    return xr.Dataset(variables, coords)


def _score_design(trials: Sequence[Trial], costs: Mapping[str, float]) -> dict[str, float]:
    """Return one design's scores, and their Monte Carlo errors."""
    count = len(trials)
    true_transition = np.float64(trials[0].truth)
    analysed = [trial.transitions for trial in trials if not np.isnan(trial.estimate)]
    if len(analysed) > 1:
        transitions = np.array(analysed, dtype=float)
    else:
        transitions = np.full((count, len(trials[0].transitions)), np.nan)
    truth, estimate, lower, upper, from_fit, from_survey = transitions.T

    # A refused survey gives no interval, so it neither covers nor detects.
    coverage = np.sum((lower <= truth) & (truth <= upper)) / count
    power = np.sum(np.where(truth > 0, lower > 0, upper < 0)) / count

    # These quantiles lie about one standard error either side of the median.
    margin = min(0.5 / np.sqrt(len(truth)), 0.5)
    low_width, width, high_width = np.quantile(upper - lower, [0.5 - margin, 0.5, 0.5 + margin])

    fit_error = np.nan_to_num(_trimmed_mean_square(from_fit - truth))
    total_error = fit_error + _trimmed_mean_square(from_survey - truth)
    bias = np.mean(estimate - truth)
    transition_size = abs(true_transition) or np.nan
    return {
        "interval_width": width,
        "interval_width_error": (high_width - low_width) / 2,
        "relative_width": width / transition_size,
        "coverage": coverage,
        "power": power,
        "coverage_error": np.sqrt(coverage * (1 - coverage) / count),
        "power_error": np.sqrt(power * (1 - power) / count),
        "bias": bias,
        "bias_error": np.std(estimate, ddof=1) / np.sqrt(len(estimate)),
        "relative_bias": bias * np.sign(true_transition) / transition_size,
        "fit_share": fit_error / (total_error or np.nan),
        "refused": 1 - len(analysed) / count,
        "cost": np.mean([trial.cost(costs) for trial in trials]),
    }


def _trimmed_mean_square(errors: Array) -> Any:
    """Leave out the largest errors, since one wild estimate would dominate a plain mean square."""
    kept_count = int(_TRIMMED_SHARE * len(errors)) + 1
    smallest = np.sort(np.abs(errors))[:kept_count]
    return np.mean(smallest**2)


def _coverage_warning(scores: xr.Dataset, covers_well: xr.DataArray, level: float) -> str:
    if covers_well.dims:
        failure_count = int((~covers_well).sum())
        designs = f"{failure_count} of the designs, down to"
    else:
        designs = "this design:"
    lowest = float(scores.coverage.min())
    return (
        f"The {level:.0%} interval covers too seldom under {designs} {lowest:.0%}. Do not trust it "
        "there."
    )


def _mark_best(
    scores: xr.Dataset, is_affordable: xr.DataArray, covers_well: xr.DataArray
) -> xr.DataArray:
    """Mark the affordable design with the narrowest interval, preferring those that cover well."""
    is_eligible = is_affordable & covers_well
    if not is_eligible.any():
        is_eligible = is_affordable
    widths = scores.interval_width.where(is_eligible).fillna(np.inf)
    is_narrowest: xr.DataArray = widths == widths.min()
    return is_eligible & is_narrowest
