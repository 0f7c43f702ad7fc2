"""The Python route to a study: ``analyse`` and ``decompose``.

Each function only writes its arguments into a ``Study``, and hands that to ``execute_study`` in
``study/runner.py``. Study files and commands end up in the same place.
"""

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

# Attributes of a Study that are never taken from a function's arguments of the same name.
_NOT_FROM_ARGUMENTS = {"over", "order", "stated_keys", "swept_values"}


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

    Args:
        steps: Each is an estimator with its table, and either fits parameters or estimates
            variation. They are run in order.
        model: The model that the estimates go into. By default, the sum of the fitted models.
        variation: Variation beside any that the steps estimate. A ``Sample`` is resampled for
            intervals, unless it is ``known``.
        parameters: Values that add to, or replace, the model's own. Arrays make a sweep, and
            ``{"value": 2, "se": 0.1}`` gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each; or a list
            of such tables, one for each chain.
        methods: How the terms are averaged: ``quadratic``, ``exact``, ``monte-carlo`` or
            ``Averager`` objects. By default, quadratic, and exact too where the distribution is
            known.
        intervals: How many draws to make of every estimate. By default 2000 if parameters have
            standard errors or draws, or with ``keep_draws``; and else none.
        level: The coverage of the intervals, between 0 and 1.
        interval_method: ``bootstrap`` resamples every table. By default, a step that has draws of
            its own uses those, and the intervals span every supported candidate.
        seed: The seed for anything random. With ``None``, one is chosen and recorded.
        progress: Whether long work may show a progress bar.
        scheduler: What makes the draws: a Dask client or its address, or a number of local
            processes. By default, this process.
        by: Repeat it all for each value of these columns. A table without them is shared.
        time, state: The model gives this state's next value (``discrete``) or its rate of change
            (``continuous``).
        dynamics, curve, simulation, coexistence: Short for those entries in ``questions``.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
        questions: By heading: a ``Question``, or the keys of a registered one's section in a study
            file, with tables in place of their names.
        sweep: Values to answer every question at, for parameters and for keys such as
            ``"coexistence.retention"``: lists, or ``{"from": 0, "to": 1, "count": 11}``. Each
            becomes a dimension of the results.

    Returns:
        The decomposition as ``"result"``, and each question's and each step's results under their
        names.

    Examples:
        Density varies among 200 plots with a variance of 2, which is what variation adds to the
        mean of ``N^2``. The interval comes from resampling the plots.

        >>> import pandas as pd
        >>> import stt_core as stt
        >>> plots = pd.DataFrame({"N": [1.5, 5.5, 2.5, 4.5, 3.5] * 40})
        >>> survey = stt.Step(stt.SampleMoments("N"), plots)
        >>> results = stt.analyse(survey, model=stt.FormulaModel("N^2"), intervals=1000, seed=1)
        >>> list(results)
        ['result', 'variation']
        >>> exact = results["result"].sel(method="exact")
        >>> round(float(exact.transition), 2)
        2.0
        >>> low, high = exact.transition_interval.values
        >>> bool(1.7 < low < 2 < high < 2.3)
        True
    """
    study = study_from_arguments(locals())
    return execute_study(study)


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
        model: What happens in one patch.
        variation: How the model's inputs vary among patches. A table is taken as a ``Sample``,
            with one row for each patch.
        parameters: Values that add to, or replace, the model's own. Arrays make a sweep, and
            ``{"value": 2, "se": 0.1}`` gives a standard error.
        draws: Joint draws of parameters, such as a posterior's, with a column for each; or a list
            of such tables, one for each chain.
        methods: ``quadratic``, ``exact``, ``monte-carlo`` or ``Averager`` objects. By default,
            quadratic, and exact too where the distribution is known.
        intervals: How many draws to make, of any ``Sample`` that is not ``known``, and of any
            parameters that have standard errors or draws. By default 2000 if there are such
            parameters, or with ``keep_draws``; and else none.
        level: The coverage of the intervals, between 0 and 1.
        interval_method: ``bootstrap`` resamples every table, even one that has a way of making
            draws which suits its design better.
        seed: The seed for anything random. With ``None``, one is chosen and recorded.
        progress: Whether long work may show a progress bar.
        scheduler: What makes the draws: a Dask client or its address, or a number of local
            processes. By default, this process.
        by: One or more columns. The result gains a dimension for each, and with intervals the
            differences between the groups.
        keep_draws: Give each ``X`` that has an interval its draws too, as ``X_draws``.
        sweep: As for ``analyse``.

    Returns:
        The ``mean_field`` (the model's value at the means), the ``regional`` value (its mean over
        the patches), the ``transition`` (the second less the first), and each term's
        ``contribution`` to that. With intervals, each ``X`` of these has an ``X_interval``.

    Examples:
        Logistic growth is slower in a region whose density varies, by r Var(N) / K.

        >>> import stt_core as stt
        >>> model = stt.FormulaModel("r*N*(1 - N/K)", parameters={"r": 1, "K": 100})
        >>> density = stt.Moments({"N": 50}, {"N": 400})
        >>> result = stt.decompose(model, density).sel(method="quadratic")
        >>> [round(float(result[name]), 2) for name in ("mean_field", "transition", "regional")]
        [25.0, -4.0, 21.0]
    """
    study = study_from_arguments(locals(), only=["result"])
    return execute_study(study)["result"]


def study_from_arguments(arguments: Mapping[str, Any], **changes: Any) -> Study:
    """Write a study from a function's arguments, each of which has the name of its key.

    Args:
        arguments: The arguments by name, as ``locals()`` gives them. They must include ``seed``.
            Any that is ``None``, or that a study has no use for, is passed over.
        changes: Further arguments, which take the place of any with the same names.

    Returns:
        The study, for ``execute_study``.
    """
    settings = {**arguments, **changes}
    seed = resolve_seed(settings["seed"])
    averaging = Averaging.among({**settings, "seed": seed})
    settings["questions"] = _questions_among(settings)

    attributes = {}
    for name in attrs.fields_dict(Study):
        if name not in _NOT_FROM_ARGUMENTS and settings.get(name) is not None:
            attributes[name] = settings[name]
    return Study(averaging=averaging, **attributes)


def _questions_among(settings: Mapping[str, Any]) -> dict[str, Question]:
    """Collect the questions that have arguments of their own, and then those in ``questions``."""
    as_arguments = {}
    for heading in released.HEADINGS:
        if settings.get(heading) is not None:
            as_arguments[heading] = settings[heading]
    in_questions = require_mapping(settings.get("questions") or {})
    repeated = as_arguments.keys() & in_questions.keys()
    if repeated:
        raise InputError(
            f"{min(repeated)} is given as an argument, and in questions too. Keep one."
        )
    questions = {**as_arguments, **in_questions}
    return {heading: _as_question(heading, keys) for heading, keys in questions.items()}


def _as_question(heading: str, keys: Question | Mapping[str, Any]) -> Question:
    """Take a question as it is, or make the registered one of that heading from its keys."""
    if isinstance(keys, Question):
        return keys
    kinds = released.offered("question")
    if heading not in kinds:
        raise InputError(f"{unknown_name('question', heading, kinds)} Is its plugin installed?")
    question: Question = kinds[heading].of(keys)
    return question
