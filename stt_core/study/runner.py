"""The one runner, behind every study file, command and Python call.

For each group, it works out the model and the variation once, puts every question to those, and
then puts them all again to the same draws.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import attrs
import xarray as xr

from stt_core.errors import InputError
from stt_core.numerics.progress import progress_shown
from stt_core.result import add_warnings
from stt_core.study.estimates import Estimates
from stt_core.study.groups import Groups
from stt_core.study.intervals import Answer, answer_with_intervals, with_draws
from stt_core.study.questions.base import Question
from stt_core.study.questions.curve import ask_curve
from stt_core.study.questions.effects import ask_effects
from stt_core.study.questions.equilibria import ask_equilibria
from stt_core.study.questions.invasion import ask_invasion
from stt_core.study.questions.parameters import ParametersQuestion
from stt_core.study.questions.regional import regional_model
from stt_core.study.questions.simulation import ask_simulation
from stt_core.study.questions.stability import ask_stability
from stt_core.study.questions.terms import ask_terms
from stt_core.study.questions.trajectory import ask_trajectory
from stt_core.study.specification import Study
from stt_core.study.standalone import estimate_alone, with_reshaping
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.study.taylor import taylor_laws
from stt_core.study.undetermined import without_undetermined
from stt_core.tables.columns import columns_listed, find_column

QUESTIONS = (
    *("result", "equilibria", "effects", "stability", "trajectory"),
    *("curve", "simulation", "coexistence"),
)
"""What the questions' results are called. ``result`` is the decomposition."""


class Parts(dict[str, xr.Dataset]):
    """Results by name. It is a plain dict, which a notebook can tell from others."""


def run(study: Study) -> Parts:
    """Carry out a study, and give each question's result and each step's."""
    results, by = Parts(), study.averaging.by
    has_questions = study.steps or study.variation or study.dynamics or study.curve
    with progress_shown(study.progress):
        if has_questions or study.landscapes or not study.standalone:
            if not by:
                results |= {k: one.result for k, one in answer(Estimates.of(study)).items()}
            else:
                results |= _by_group(study)
            tables = study.tables()
            results |= {name: with_reshaping(one, tables) for name, one in results.items()}
        for at, step in enumerate(study.standalone if study.only is None else ()):
            if (name := step.name or f"estimate {at + 1}") in results:
                raise InputError(f"Two steps are called {name!r}. Rename one.")
            own = [one for one in columns_listed(step.table, by) if find_column(step.table, one)]
            averaging = attrs.evolve(study.averaging, by=own if results else by)
            results[name if results else "result"] = estimate_alone(step, averaging)[0]
    return results


def answer(estimates: Estimates, rows: int = 0) -> dict[str, Answer]:
    """Answer one group's questions. ``rows`` is the most that any table has in any group."""
    questions, notes = _questions(estimates)
    steps = _by_name(estimates.steps, questions)
    answers = {name: Answer(question.result) for name, question in questions.items()}
    answers |= {name: Answer(fitted.finding.result) for name, fitted in steps.items()}
    if questions and (count := estimates.draw_count):
        fits = _parameters(steps) if estimates.study.averaging.keep_draws else {}
        asked = questions | fits
        found = answer_with_intervals(estimates, list(asked.values()), count, rows)
        for name, own in zip(asked, found, strict=True):
            # A fit keeps its own profile intervals, and only gains the draws.
            answers[name] = Answer(_with_own_draws(answers[name], own)) if name in fits else own
    answers |= without_undetermined(answers, questions, estimates, lambda one: _questions(one)[0])
    notes += [*estimates.warnings(), *estimates.rivals[1], *_idle_keys(estimates, questions)]
    for name in (questions or steps) if notes else ():
        answers[name] = attrs.evolve(
            answers[name], result=add_warnings(answers[name].result, notes)
        )
    return answers


def _questions(estimates: Estimates) -> tuple[dict[str, Question], list[str]]:
    """Put each question to the estimates. Also gives a warning if the terms had to be left out."""
    study, model, varying = estimates.study, estimates.model, estimates.variation.names
    questions, notes = dict[str, Question](), []
    has_terms = varying and not estimates.yearly and set(model.inputs) <= {*model.values, *varying}
    if not (study.dynamics or study.curve or study.landscapes):
        if varying or study.only is not None:
            questions["result"] = ask_terms(estimates)
        elif not estimates.steps:
            raise InputError("An analysis needs a model or a fit, and a source of variation.")
        else:
            notes.append("There is only a fit, and no transition. For that, add [[variation]].")
    # Beside other questions, there may be no one instant to average at.
    elif study.asks("result") and has_terms:
        try:
            questions["result"] = ask_terms(estimates)
        except InputError as error:
            if study.averaging.methods:
                raise
            notes.append(f"The terms of the transition are left out. {error}")
    if study.dynamics and study.asks("dynamics"):
        regional, settings = regional_model(estimates), study.dynamics
        questions["equilibria"] = ask_equilibria(regional, settings.within)
        if settings.effects:
            questions["effects"] = ask_effects(regional, settings.within)
        if settings.sweep:
            questions["stability"] = ask_stability(regional, settings.within, settings.sweep)
        if settings.steps:
            questions["trajectory"] = ask_trajectory(regional, settings, study.averaging.seed)
    if study.curve and study.asks("curve"):
        questions["curve"] = ask_curve(estimates, study.curve)
    if study.simulation and study.asks("simulation"):
        questions["simulation"] = ask_simulation(estimates, study.simulation)
    if study.coexistence and study.asks("coexistence"):
        questions["coexistence"] = ask_invasion(estimates, study.coexistence)
    return questions, notes


def _idle_keys(estimates: Estimates, questions: Collection[str]) -> Iterator[str]:
    """Name the keys that could act, but have nothing to act on. Released studies may have them."""
    study, has_fit = estimates.study, any(fitted.is_fit for fitted in estimates.steps)
    if not estimates.draw_count:
        keys = ["interval_method", *([] if has_fit else ["level"])]
        for name in study.averaging.given(keys):
            yield f"{name} has no effect, since there are no intervals. Set intervals."
    if study.averaging.methods and study.only is None and "result" not in questions:
        yield "methods has no effect, since it is for the terms, and this study has none."


def _parameters(steps: Mapping[str, FittedStep]) -> dict[str, Question]:
    return {
        name: ParametersQuestion(
            one.finding.result, list(numbers_of(one.finding)), one.declared.candidate
        )
        for name, one in steps.items()
        if one.is_fit and "estimate" in one.finding.result
    }


def _with_own_draws(plain: Answer, drawn: Answer) -> xr.Dataset:
    return with_draws(plain.result, {"estimate": drawn.draws["estimate"].under("")})


def _by_name(steps: Sequence[FittedStep], taken: Collection[str]) -> dict[str, FittedStep]:
    """Name each step's own result. A name that is taken gets a number. A record needs none."""
    named: dict[str, FittedStep] = {}
    for fitted in (one for one in steps if one.step.name or one.step.order != "recorded"):
        stem = fitted.step.name or ("fit" if fitted.is_fit else "variation")
        name, number = stem, 1
        while name in named or name in taken or name == "result":
            number += 1
            name = f"{stem} {number}"
        named[name] = fitted
    return named


def _by_group(study: Study) -> dict[str, xr.Dataset]:
    """Run the study on each group's rows of every table, and put the results together."""
    groups = Groups.of(study)
    estimated = groups.each(
        lambda label: Estimates.of(groups.study_of(study, label)), {k: k for k in groups.labels}
    )
    every = [one.with_samples_as_steps() for one in estimated.values()]
    rows = max((len(fitted.rows) for one in every for fitted in one.steps), default=0)
    laws, notes = taylor_laws(study, estimated, groups) if study.asks("dynamics") else ({}, [])
    if study.dynamics and study.dynamics.closure == "taylor":
        used = {name: law for name, (law, _) in laws.items()}
        estimated = {
            label: attrs.evolve(one, outside=attrs.evolve(one.outside, taylor_laws=used))
            for label, one in estimated.items()
        }
    answers = groups.each(lambda one: answer(one, rows), estimated)
    first = estimated[next(iter(answers))]
    steps = _by_name(
        first.steps, [name for own in answers.values() for name in own if name in QUESTIONS]
    )
    is_shared = {
        at: not groups.is_split(one.step.table) and one.model is None
        for at, one in enumerate(first.steps)
    }
    rivals = [name for name, (at, _) in first.rivals[0].items() if is_shared[at]]
    results = {}
    for name in dict.fromkeys(name for own in answers.values() for name in own):
        own = {label: one[name] for label, one in answers.items() if name in one}
        if name in steps and is_shared[first.steps.index(steps[name])]:
            results[name] = next(iter(own.values())).result
        else:
            results[name] = groups.joined(own, study.averaging, rivals)
    if "equilibria" in results:
        results["equilibria"] = add_warnings(results["equilibria"], notes)
    return results | {
        "taylor" if len(laws) == 1 else f"taylor {name}": result
        for name, (_, result) in laws.items()
    }
