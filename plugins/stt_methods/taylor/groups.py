"""Taylor's law among a study's groups, from the draws of their spatial means and variances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Draws, Estimates, moment_draws
from stt_methods.taylor.law import FEWEST_GROUPS, PowerLaw

_DRAW_COUNT = 1000
_SAMPLING_ERROR_NOTE = (
    "Each row is taken as a patch, so Taylor's law includes any sampling error. Set nest or error."
)


def taylor_law(
    groups: Mapping[str, Mapping[str, Draws]],
    name: str,
    names: Sequence[str],
    by: str,
    level: float,
    notes: Sequence[str] = (),
) -> tuple[PowerLaw, xr.Dataset]:
    """Fit Taylor's law for one variable, among the groups in which it clearly varies.

    Args:
        groups: For each group's label, its draws of the spatial means and then of the variances.
        name: The variable.
        names: All the variables, in the order that the draws have them.
        by: The column that marks the groups.
        level: The confidence level of the intervals.
        notes: Warnings to put in the result.

    Returns:
        The fitted line, and the same as a labelled result.
    """
    usable = {}
    for label, draws in groups.items():
        moments = _means_and_variances(draws, names.index(name))
        one_sd_below = np.quantile(moments, 0.16, axis=0)
        if (one_sd_below > 0).all() and np.ptp(moments, axis=0).all():
            usable[label] = moments
    if len(usable) < FEWEST_GROUPS:
        raise InputError(
            f"Taylor's law needs three groups in which {name} is surveyed and clearly varies. "
            f"There are {len(usable)}."
        )
    warnings = list(notes)
    left_out = [label for label in groups if label not in usable]
    if left_out:
        labels = ", ".join(left_out)
        warnings.append(
            f"Taylor's law leaves out {by} {labels}, where the spatial variance of "
            f"{name} cannot be told from 0."
        )
    law = PowerLaw.of_draws(list(usable.values()))
    inputs = {"taylor": by, "of": name, "replicates": [by]}
    return law, law.result(level, inputs, warnings)


def _means_and_variances(draws: Mapping[str, Draws], variable: int) -> Array:
    """Return one variable's draws (draw, 2) of its mean and variance, less any that failed."""
    columns = []
    for moment in draws.values():
        by_variable = moment.best.reshape(len(moment.best), -1)
        columns.append(by_variable[:, variable])
    moments = np.column_stack(columns)
    has_failed = np.isnan(moments).any(axis=1)
    return np.asarray(moments[~has_failed])


def laws_of_states(
    estimates: Mapping[str, Estimates], states: Sequence[str], by: str, is_needed: bool
) -> dict[str, tuple[PowerLaw, xr.Dataset]]:
    """Fit Taylor's law for each state that varies in space.

    Args:
        estimates: Each group's, by its label.
        states: The names of the model's states.
        by: The column that marks the groups.
        is_needed: Whether a law that cannot be fitted raises ``InputError``, or is left out.

    Returns:
        For each state, the fitted line and the same as a labelled result.
    """
    first_group = next(iter(estimates.values())).with_samples_as_steps
    names = first_group.variation.names
    level = first_group.study.averaging.level
    notes = []
    if any(step.declared.includes_sampling_error for step in first_group.steps):
        notes.append(_SAMPLING_ERROR_NOTE)
    laws = {}
    draws: dict[str, Mapping[str, Draws]] = {}
    for state in states:
        if state not in names:
            continue
        try:
            if not draws:  # They are slow to make, and serve all the states.
                draws = {
                    label: moment_draws(group, _DRAW_COUNT) for label, group in estimates.items()
                }
            laws[state] = taylor_law(draws, state, names, by, level, notes)
        except InputError:
            if is_needed:
                raise
    return laws
