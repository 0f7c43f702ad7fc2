"""Taylor's law among a study's groups, from the draws of their spatial means and variances."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.estimation.taylor import PowerLaw
from stt_core.result import make_result
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates
from stt_core.study.groups import Groups
from stt_core.study.intervals import Answer, answer_with_intervals
from stt_core.study.parameters import OutsideParameters
from stt_core.study.questions.moments import ask_moments
from stt_core.study.specification import Study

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
    """Fit the law for one of ``names``, to each group's draws of a ``MomentsQuestion``."""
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
    if left_out := [label for label in groups if label not in usable]:
        notes = [
            *notes,
            f"Taylor's law leaves out {by} {', '.join(left_out)}, where the spatial variance of "
            f"{name} cannot be told from 0.",
        ]
    law = PowerLaw.of_draws(list(usable.values()))
    return law, law.result(level, {"taylor": by, "of": name, "replicates": [by]}, notes)


def taylor_laws(
    study: Study, estimated: Mapping[str, Estimates], groups: Groups
) -> tuple[dict[str, tuple[PowerLaw, xr.Dataset]], list[str]]:
    """Find how each surveyed state's variance has followed its mean. Also gives any warnings."""
    first = next(iter(estimated.values())).with_samples_as_steps()
    names, laws, notes = first.variation.names, {}, list[str]()
    states = [name for name in first.model.states if name in names]
    if not (study.dynamics and states):
        return {}, []
    closure, level = study.dynamics.closure, study.averaging.level
    is_plain = any(one.declared.includes_sampling_error for one in first.steps)
    draws: dict[str, Mapping[str, Draws]] = {}
    for name in states:
        try:
            draws = draws or {label: _moments(one).draws for label, one in estimated.items()}
            laws[name] = taylor_law(draws, name, names, groups.name, level, [_PLAIN] * is_plain)
        except InputError:
            if closure == "taylor":
                raise
            continue
        if closure in (None, "cv") and laws[name][0].constant_cv_p_value < 1 - level:
            notes.append(
                f"Constant CV does not fit {name} among these groups: its variance goes as the "
                f'mean to the power {laws[name][0].exponent:.2f}. Use closure = "taylor".'
            )
    return laws, notes


def _moments(estimates: Estimates) -> Answer:
    """Draw the spatial moments, with the parameters held at their estimates."""
    steps = [
        attrs.evolve(one, step=attrs.evolve(one.step, known=True)) if one.is_fit else one
        for one in estimates.steps
    ]
    # A study that is given its model has no rival candidates.
    study = attrs.evolve(estimates.study, model=estimates.model)
    alone = attrs.evolve(estimates, study=study, steps=tuple(steps), outside=OutsideParameters())
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        question = ask_moments(make_result("", xr.Dataset()), alone.scenario())
        return answer_with_intervals(alone, [question], _TAYLOR_DRAWS)[0]
