"""Scoring a plan's simulated surveys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel, make_result
from stt_core.toolkit.results import free_dimension_name


class Trial(NamedTuple):
    """One simulated survey's transition. It is NaN if the analysis was refused, for ``refusal``.

    Attributes:
        from_fit, from_survey: The estimate if only the parameters, or only the variation, were
            estimated.
        units: How many were sampled at each level.
    """

    truth: float
    estimate: float
    lower: float
    upper: float
    from_fit: float
    from_survey: float
    units: Mapping[str, int]
    refusal: str


def _scores(trials: Sequence[Trial], costs: Mapping[str, float]) -> dict[str, float]:
    numbers = np.array([trial[:6] for trial in trials], dtype=float)
    worked = numbers[~np.isnan(numbers[:, 1])]
    count = len(trials)
    truth, estimate, lower, upper, from_fit, from_survey = (
        worked if len(worked) > 1 else numbers * np.nan
    ).T
    # A refused survey gives no interval, so it neither covers nor detects.
    shares = {
        "coverage": np.sum((lower <= truth) & (truth <= upper)) / count,
        "power": np.sum(np.where(truth > 0, lower > 0, upper < 0)) / count,
    }
    margin = min(0.5 / np.sqrt(len(truth)), 0.5)
    low, width, high = np.quantile(upper - lower, [0.5 - margin, 0.5, 0.5 + margin])
    # Mean squares would be at the mercy of one wild estimate.
    fit, survey = (
        np.mean(np.sort(np.abs(one - truth))[: int(0.95 * len(one)) + 1] ** 2)
        for one in (from_fit, from_survey)
    )
    bias = np.mean(estimate - truth)
    size = abs(numbers[0, 0]) or np.nan
    return {
        "interval_width": width,
        "interval_width_error": (high - low) / 2,
        "relative_width": width / size,
        **shares,
        **{f"{name}_error": np.sqrt(p * (1 - p) / count) for name, p in shares.items()},
        "bias": bias,
        "bias_error": np.std(estimate, ddof=1) / np.sqrt(len(estimate)),
        "relative_bias": bias * np.sign(numbers[0, 0]) / size,
        "fit_share": np.nan_to_num(fit) / (np.nan_to_num(fit) + survey or np.nan),
        "refused": 1 - len(worked) / count,
        "cost": np.mean([sum(costs.get(k, 0) * n for k, n in t.units.items()) for t in trials]),
    }


def scored(
    trials: Sequence[Sequence[Trial]],
    options: Mapping[str, Sequence[int]],
    costs: Mapping[str, float],
    budget: float | None,
    model: LocalModel,
    inputs: Mapping[str, Any],
    seed: int,
    notes: list[str],
) -> xr.Dataset:
    """Return the plan's result, from each design's trials."""
    refusals = Counter(trial.refusal for own in trials for trial in own if trial.refusal)
    if refusals.total() == sum(map(len, trials)):
        raise InputError(f"No simulated survey could be analysed. {refusals.most_common(1)[0][0]}")
    rows = [_scores(own, costs) for own in trials]
    coords = {free_dimension_name(level): list(counts) for level, counts in options.items()}
    shape = [len(counts) for counts in options.values()]
    dataset = xr.Dataset(
        {name: (list(coords), np.reshape([row[name] for row in rows], shape)) for name in rows[0]},
        coords,
    ).assign(transition=trials[0][0].truth)
    # Three standard errors short, since a plan looks at several designs.
    level = inputs["level"]
    least = level - max(0.02, 3 * np.sqrt(level * (1 - level) / inputs["surveys"]))
    is_honest = dataset.coverage >= least
    if not is_honest.all():
        if shape:
            which = f"{int((~is_honest).sum())} of the designs, down to"
        else:
            which = "this design:"
        notes.append(
            f"The {level:.0%} interval covers too seldom under {which} "
            f"{float(dataset.coverage.min()):.0%}. Do not trust it there."
        )
    if dataset.refused.max() > 0.02:
        notes.append(
            f"Up to {float(dataset.refused.max()):.0%} of a design's surveys could not be "
            f"analysed. {refusals.most_common(1)[0][0]}"
        )
    if not costs:
        dataset = dataset.drop_vars("cost")
    elif budget is not None:
        affordable = (dataset.cost <= budget) & dataset.interval_width.notnull()
        if (affordable & is_honest).any():
            eligible = affordable & is_honest
        else:
            eligible = affordable
        widths = dataset.interval_width.where(eligible).fillna(np.inf)
        dataset["best"] = eligible & (widths == widths.min())
        if not affordable.any():
            notes.append(
                f"No design is within the budget. The cheapest costs {float(dataset.cost.min()):g}."
            )
    inputs = {**inputs, "costs": costs, "budget": budget, "units": trials[0][0].units}
    return make_result(
        "plan", dataset, model=model, inputs=inputs, seed=seed, standing="simulated", warnings=notes
    )
