"""The Python route to a study. Each function only writes a ``Study``, and has it run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core import released
from stt_core.averaging.decomposition import Methods
from stt_core.columns.chains import Chains
from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.question import Question
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Time, require_mapping
from stt_core.result import resolve_seed
from stt_core.study.runner import execute_study
from stt_core.study.specification import Averaging, IntervalMethod, Study
from stt_core.study.steps import Step


def study_from_arguments(arguments: Mapping[str, Any], **changes: Any) -> Study:
    """Write a study from a function's arguments, each of which has the name of its key."""
    given = {**arguments, **changes}
    averaging = Averaging.among({**given, "seed": resolve_seed(given["seed"])})
    asked = {
        heading: given[heading] for heading in released.HEADINGS if given.get(heading) is not None
    }
    both = asked.keys() & (others := require_mapping(given.get("questions") or {})).keys()
    if both:
        raise InputError(f"{min(both)} is given as an argument, and in questions too. Keep one.")
    given["questions"] = {
        name: _as_question(name, one) for name, one in {**asked, **others}.items()
    }
    own = attrs.fields_dict(Study).keys() - {"over", "order", "stated_keys", "swept_values"}
    return Study(averaging=averaging, **{k: given[k] for k in own if given.get(k) is not None})


def _as_question(heading: str, given: Question | Mapping[str, Any]) -> Question:
    """Take a question as it is, or make the registered one of that heading from its keys."""
    if isinstance(given, Question):
        return given
    kinds = released.offered("question")
    if heading not in kinds:
        raise InputError(f"{unknown_name('question', heading, kinds)} Is its plugin installed?")
    question: Question = kinds[heading].of(given)
    return question


def decompose(
    model: LocalModel,
    variation: SpatialVariation | pd.DataFrame,
    *,
    parameters: Mapping[str, Any] | None = None,
    draws: Chains | None = None,
    methods: Methods = None,
    intervals: int | None = None,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
    by: str | Sequence[str] | None = None,
    keep_draws: bool = False,
    sweep: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Split the regional value into the mean field and a term for each variance and covariance.

    Args:
        parameters: Values that add to, or replace, the model's own. Arrays make a sweep, and
            ``{"value": 2, "se": 0.1}`` gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each; or a list
            of such tables, one for each chain.
        methods: ``quadratic``, ``exact``, ``monte-carlo`` or ``Averager`` objects. By default,
            quadratic, and exact too where the distribution is known.
        intervals: How many draws to make, of any ``Sample`` that is not ``known``, and of any
            parameters that have standard errors or draws. By default 2000 if there are such
            parameters, and else none.
        scheduler: A Dask client, or its address, to make the draws.
        by: One or more columns. The result gains a dimension for each, and with intervals the
            differences between the groups.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
        sweep: As for ``analyse``.
    """
    return execute_study(study_from_arguments(locals(), only=["result"]))["result"]


def analyse(
    *steps: Step,
    model: LocalModel | None = None,
    variation: SpatialVariation | None = None,
    parameters: Mapping[str, Any] | None = None,
    draws: Chains | None = None,
    methods: Methods = None,
    intervals: int | None = None,
    level: float = 0.95,
    interval_method: IntervalMethod = "auto",
    seed: int | None = 0,
    progress: bool = True,
    scheduler: Any = None,
    by: str | Sequence[str] | None = None,
    time: Time | None = None,
    state: str | None = None,
    dynamics: Mapping[str, Any] | None = None,
    curve: Mapping[str, Any] | None = None,
    simulation: Mapping[str, Any] | None = None,
    coexistence: Mapping[str, Any] | None = None,
    keep_draws: bool = False,
    questions: Mapping[str, Question | Mapping[str, Any]] | None = None,
    sweep: Mapping[str, Any] | None = None,
) -> dict[str, xr.Dataset]:
    """Fit the model, estimate the variation, and answer questions, with intervals that carry both.

    Returns the decomposition as ``"result"``, and each question's and each step's results under
    their names.

    Args:
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation beside any that the steps estimate. A ``Sample`` is resampled for
            intervals, unless it is ``known``.
        intervals: How many draws to make of every estimate.
        interval_method: ``bootstrap`` resamples every table. By default, a step that has draws of
            its own uses those, and the intervals span every supported candidate.
        by: Repeat it all for each value of these columns. A table without them is shared.
        time, state: The model gives this state's next value (``discrete``) or its rate of change.
        questions: By heading: a ``Question``, or the keys of a registered one's section in a study
            file, with tables in place of their names.
        dynamics, curve, simulation, coexistence: Short for those entries in ``questions``.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
        sweep: Values to answer every question at, for parameters and for keys such as
            ``"coexistence.retention"``: lists, or ``{"from": 0, "to": 1, "count": 11}``. Each
            becomes a dimension of the results.
    """
    return execute_study(study_from_arguments(locals()))
