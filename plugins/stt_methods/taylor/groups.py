"""Taylor's law among a study's groups, from the draws of their spatial means and variances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from stt_core import InputError
from stt_core.toolkit.questions import Draws, Estimates, moment_draws
from stt_methods.taylor.law import PowerLaw

_TAYLOR_DRAWS = 1000
_PLAIN = (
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
    """Fit the law for one of ``names``, to each group's draws of its spatial mean and variance."""
    usable = {}
    for label, draws in groups.items():
        own = np.column_stack(
            [one.best.reshape(len(one.best), -1)[:, names.index(name)] for one in draws.values()]
        )
        own = own[~np.isnan(own).any(axis=1)]
        if (np.quantile(own, 0.16, axis=0) > 0).all() and np.ptp(own, axis=0).all():
            usable[label] = own
    if len(usable) < 3:
        raise InputError(
            f"Taylor's law needs three groups in which {name} is surveyed and clearly varies. "
            f"There are {len(usable)}."
        )
    left_out = [label for label in groups if label not in usable]
    if left_out:
        notes = [
            *notes,
            f"Taylor's law leaves out {by} {', '.join(left_out)}, where the spatial variance of "
            f"{name} cannot be told from 0.",
        ]
    law = PowerLaw.of_draws(list(usable.values()))
    return law, law.result(level, {"taylor": by, "of": name, "replicates": [by]}, notes)


def laws_of_states(
    estimates: Mapping[str, Estimates], states: Sequence[str], by: str, is_needed: bool
) -> dict[str, tuple[PowerLaw, xr.Dataset]]:
    """Fit the law for each state that varies. Unless it is needed, one that fails is left out."""
    first = next(iter(estimates.values())).with_samples_as_steps
    names = first.variation.names
    level = first.study.averaging.level
    laws = {}
    if any(step.declared.includes_sampling_error for step in first.steps):
        notes = [_PLAIN]
    else:
        notes = []
    draws: dict[str, Mapping[str, Draws]] = {}
    for state in states:
        if state in names:
            try:
                draws = draws or {
                    k: moment_draws(one, _TAYLOR_DRAWS) for k, one in estimates.items()
                }
                laws[state] = taylor_law(draws, state, names, by, level, notes)
            except InputError:
                if is_needed:
                    raise
    return laws
