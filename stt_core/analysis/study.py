"""A study: every question that is asked of one set of estimates, and the draws that they share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import xarray as xr

from stt_core.analysis.answers import Answered
from stt_core.analysis.curve import Curve
from stt_core.analysis.draws import Question
from stt_core.analysis.dynamics import Dynamics, exponent_key
from stt_core.analysis.groups import Groups
from stt_core.analysis.intervals import IntervalMethod, IntervalSettings, Uncertainty
from stt_core.analysis.invasion import pose_invasion, with_outcomes
from stt_core.analysis.known import KnownParameters
from stt_core.analysis.pipeline import Pipeline, Plan
from stt_core.analysis.steps import Stage
from stt_core.analysis.support import with_candidates, with_fit_range, with_own_values
from stt_core.analysis.taylor import exponent_of, moment_draws, taylor_law
from stt_core.analysis.terms import TermsQuestion
from stt_core.averaging.decomposition import Methods, choose_averagers, decomposition
from stt_core.errors import InputError, ScaleTransitionWarning, require_known
from stt_core.interfaces import Averager
from stt_core.landscapes.simulation import simulate
from stt_core.numerics.progress import progress_shown
from stt_core.result import add_warnings, best_method, lines, record, with_inputs

T = TypeVar("T")

USUAL_DRAWS = 2000
_OWN_NAMES = ("result", "equilibria", "effects", "trajectory", "curve", "simulation", "coexistence")


def settings_from(kind: type[T], given: Mapping[str, Any], section: str) -> T:
    """A section's settings, with its keys checked."""
    fields = attrs.fields_dict(kind)  # type: ignore[arg-type]
    require_known(f"key in [{section}]", given, fields)
    if missing := [
        k for k, field in fields.items() if field.default is attrs.NOTHING and k not in given
    ]:
        raise InputError(f"[{section}] needs {' and '.join(missing)}.")
    return kind(**given)


def draw_count(intervals: int | None, given: KnownParameters) -> int:
    """Someone who says how well a parameter is known wants an interval."""
    if intervals is None:
        return USUAL_DRAWS if given else 0
    return intervals


def averagers_of(
    result: xr.Dataset, methods: Methods, pipeline: Pipeline, seed: int
) -> list[Averager]:
    """Those that made a result."""
    return choose_averagers(methods or list(result.method.values), pipeline.variation, seed)


def uncertainty_of(pipeline: Pipeline, settings: IntervalSettings) -> Uncertainty:
    """Refuse to give intervals where nothing is uncertain."""
    if not pipeline.stages and not pipeline.given:
        raise InputError(
            "Intervals need some uncertainty. Give a table, --se or --draws, or drop --intervals."
        )
    return Uncertainty.of(pipeline, settings)


@attrs.frozen(eq=False)
class Study:
    """``analyse``'s arguments."""

    plan: Plan
    methods: Methods
    intervals: int | None
    level: float
    interval_method: IntervalMethod
    seed: int
    progress: bool
    scheduler: Any
    dynamics: Dynamics | None = None
    curve: Curve | None = None
    simulation: Mapping[str, Any] | None = None
    coexistence: Mapping[str, Any] | None = None
    streams: Mapping[int, int] = attrs.field(factory=dict)

    def settings(self, count: int) -> IntervalSettings:
        """For making this many draws."""
        return IntervalSettings(
            count=count,
            level=self.level,
            method=self.interval_method,
            seed=self.seed,
            progress=self.progress,
            scheduler=self.scheduler,
            streams=self.streams,
        )

    def answer(self, pipeline: Pipeline) -> Answered:
        """Every result, with its intervals."""
        with progress_shown(self.progress):
            answered, questions = self._at_estimates(pipeline)
        count = draw_count(self.intervals, pipeline.given)
        settings = self.settings(count) if count and questions else None
        if settings:
            answered.add_intervals(uncertainty_of(pipeline, settings), questions)
        self._span_rivals(answered, pipeline, questions, settings)
        results, doubts = answered.results, list(_doubts(self.plan, pipeline))
        main = next(iter(results))
        results[main] = add_warnings(results[main], doubts)
        if settings and "equilibria" in results:
            results["equilibria"] = add_warnings(
                results["equilibria"], _absences(results["equilibria"])
            )
        if settings and "coexistence" in results:
            draws = answered.draws["coexistence", "log_growth_rate"]
            results["coexistence"] = with_outcomes(results["coexistence"], draws)
        for name, stage in _by_name(pipeline.stages, results).items():
            results[name] = stage.finding.result
        return answered

    def _at_estimates(self, pipeline: Pipeline) -> tuple[Answered, list[Question]]:
        posed: list[tuple[dict[str, xr.Dataset], list[Question]]] = []
        if self._decomposes(pipeline):
            model = pipeline.model
            if self.dynamics and self.dynamics.multiplier != 1:  # Alone, it advances no state.
                model = attrs.evolve(model, time=None, states=())
            result = decomposition(model, pipeline.variation, self.methods, self.seed)
            averagers = averagers_of(result, self.methods, pipeline, self.seed)
            best = next(one for one in averagers if one.name == best_method(result))
            result = with_own_values(with_fit_range(result, pipeline), pipeline, best)
            fits = [record(s.finding.result, "inputs") for s in pipeline.stages if s.is_fit]
            if len(fits) == 1 and not self.plan.model and not fits[0].get("duration"):
                result = with_inputs(result, response=fits[0].get("columns", {}).get("(response)"))
            posed.append(({"result": result}, [TermsQuestion(averagers)]))
        if self.dynamics:
            posed.append(self.dynamics.pose(pipeline, self.seed))
        if self.curve:
            posed.append(self.curve.pose(pipeline, self.dynamics))
        if self.simulation is not None:
            options = {"seed": self.seed, **self.simulation}
            found = simulate(pipeline.model, pipeline.variation, **options)
            if pipeline.given or any(stage.is_fit for stage in pipeline.stages):
                found = with_inputs(found, at_estimates=True)
            posed.append(({"simulation": found}, []))
        if self.coexistence is not None:
            posed.append(pose_invasion(pipeline, {"seed": self.seed, **self.coexistence}))
        results = {name: result for parts, _ in posed for name, result in parts.items()}
        return Answered(results), [question for _, own in posed for question in own]

    def _decomposes(self, pipeline: Pipeline) -> bool:
        """Beside other questions, there may be no one instant or no space to average over."""
        model, varying = pipeline.model, pipeline.variation.names
        landscapes = [one for one in (self.simulation, self.coexistence) if one is not None]
        if not (landscapes or self.dynamics or self.curve):
            if not varying:
                raise InputError("An analysis needs a model or a fit, and a source of variation.")
            return True
        over = (self.simulation or {}).get("over", "")
        has_years = "years" in (over.values() if isinstance(over, Mapping) else [over])
        if self.coexistence is not None and not (self.dynamics or self.curve):
            return False
        return bool(varying) and not has_years and set(model.inputs) <= {*model.values, *varying}

    def _span_rivals(
        self,
        answered: Answered,
        pipeline: Pipeline,
        questions: Sequence[Question],
        settings: IntervalSettings | None,
    ) -> None:
        """Ask again under each other candidate that the data support."""
        results, rivals, notes = answered.results, {}, []
        terms = [one for one in questions if isinstance(one, TermsQuestion)]
        others = [one for one in questions if one not in terms]
        settings = settings if settings and settings.method != "bootstrap" else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            for name, build in self.plan.rivals(pipeline).items():
                try:
                    rivals[name] = _under_rival(build, terms, others, settings)
                except InputError as error:
                    notes.append(
                        f"The candidate {name} fits about as well, but is left out. {error}"
                    )
        for name, (_, intervals) in rivals.items():
            for question, found in zip(others, intervals, strict=False):
                answered.span(question, found)
                part = question.asks[0][0]
                if answered.lacks_some(question, found) and part == "equilibria":
                    absent = (
                        f"The candidate {name} fits about as well, and lacks one of these "
                        "equilibria."
                    )
                    results[part] = add_warnings(results[part], [absent])
        for part in {part for question in questions for part, _ in question.asks}:
            if rivals and settings:
                results[part] = with_inputs(results[part], candidates_spanned=list(rivals))
            results[part] = add_warnings(results[part], notes)
        if rivals and terms:
            fits = [record(stage.finding.result, "inputs") for stage in pipeline.stages]
            best = " + ".join(inputs["best"] for inputs in fits if "best" in inputs) or "best"
            decomposed = {name: own["result"] for name, (own, _) in rivals.items()}
            results["result"] = with_candidates(results["result"], best, decomposed)

    def for_each(self, by: str) -> dict[str, xr.Dataset]:
        """Every result, for each value of a column."""
        groups, steps = Groups.of(self.plan.steps, by), self.plan.steps

        def estimate(label: str, number: int) -> tuple[Study, Pipeline]:
            plan = attrs.evolve(self.plan, steps=[groups.step_for(step, label) for step in steps])
            pipeline = plan.run()
            own = {stage.table: number for stage in pipeline.stages if groups.is_split(stage.step)}
            return attrs.evolve(self, plan=plan, streams=own), pipeline

        numbers = {label: at for at, label in enumerate(groups.labels, start=1)}
        estimated = groups.each(estimate, numbers, self.progress)
        laws, notes = self._taylor_laws(estimated, groups)
        is_used = self.dynamics and self.dynamics.closure == "taylor"
        exponents = {exponent_key(name): exponent_of(law) for name, law in laws.items() if is_used}

        def answer(_label: str, pair: tuple[Study, Pipeline]) -> Answered:
            study, pipeline = pair
            given = attrs.evolve(pipeline.given, students=exponents)
            return study.answer(attrs.evolve(pipeline, given=given))

        answered = groups.each(answer, estimated, self.progress)
        label, first = next(iter(answered.items()))
        own_names = [name for name in first.results if name in _OWN_NAMES]
        stages = _by_name(estimated[label][1].stages, own_names)
        shared = [
            k for k, stage in stages.items() if not (groups.is_split(stage.step) or stage.model)
        ]
        results = groups.joined(answered, self.level, shared)
        if "equilibria" in results:
            results["equilibria"] = add_warnings(results["equilibria"], notes)
        names = {name: "taylor" if len(laws) == 1 else f"taylor {name}" for name in laws}
        return results | {names[name]: law for name, law in laws.items()}

    def _taylor_laws(
        self, estimated: Mapping[str, tuple[Study, Pipeline]], groups: Groups
    ) -> tuple[dict[str, xr.Dataset], list[str]]:
        """For each surveyed state, how its variance has followed its mean; and any warnings."""
        laws, notes = {}, list[str]()
        _, first = next(iter(estimated.values()))
        closure = self.dynamics.closure if self.dynamics else None
        rows = [
            record(stage.finding.result, "inputs").get("method") == "sample"
            for stage in first.stages
        ]
        plain = (
            "Each row is taken as a patch, so Taylor's law includes any sampling error. Set nest "
            "or error."
        )
        for name in first.model.states if self.dynamics else ():
            if name not in first.variation.names:
                continue
            try:
                draws = {
                    label: moment_draws(pipeline, name, study.settings(1000))
                    for label, (study, pipeline) in estimated.items()
                }
                laws[name] = taylor_law(draws, name, groups.column, self.level, [plain] * any(rows))
            except InputError:
                if closure == "taylor":
                    raise
                continue
            if closure in (None, "cv") and laws[name].constant_cv_p_value < 1 - self.level:
                notes.append(
                    f"Constant CV does not fit {name} among these groups: its variance goes as the "
                    f'mean to the power {exponent_of(laws[name])[0]:.2f}. Use closure = "taylor".'
                )
        return laws, notes


def _under_rival(
    build: Callable[[], Pipeline],
    terms: Sequence[TermsQuestion],
    others: Sequence[Question],
    settings: IntervalSettings | None,
) -> tuple[dict[str, xr.Dataset], list[Any]]:
    """Another candidate's decomposition, and its intervals for the other questions."""
    rival = build()
    results = {}
    if terms:
        results["result"] = decomposition(rival.model, rival.variation, terms[0].averagers)
    if not settings:
        return results, []
    answered = Answered(results)
    return results, answered.add_intervals(Uncertainty.of(rival, settings), terms, others)


def _absences(equilibria: xr.Dataset) -> Iterator[str]:
    own = equilibria.sel(method=best_method(equilibria))
    for share in own.exists_share.values[own.exists.values]:
        if share < 0.95:
            yield (
                f"One equilibrium exists in only {share:.0%} of the draws, and its interval is for "
                "those alone. The data do not show that there is one."
            )


def _by_name(stages: Sequence[Stage], taken: Any) -> dict[str, Stage]:
    """What each step's own result is called. A name that is taken gets a number."""
    named: dict[str, Stage] = {}
    for stage in stages:
        stem = stage.step.name or ("fit" if stage.is_fit else "variation")
        name, number = stem, 1
        while name in named or name in taken or name == "result":
            number += 1
            name = f"{stem} {number}"
        named[name] = stage
    return named


def _doubts(plan: Plan, pipeline: Pipeline) -> Iterator[str]:
    """The steps' warnings that bear on the answers, and those about their combination."""
    if pipeline.given.posterior:
        yield from pipeline.given.posterior.notes
    for stage in pipeline.stages:
        inputs = record(stage.finding.result, "inputs")
        losers = [name for name in inputs.get("candidates", ()) if name != inputs["best"]]
        if plan.model and losers:
            yield (
                f"The estimates for the best candidate, {inputs['best']}, go into the model that "
                "was given. Check that the two have the same form."
            )
        for warning in lines(stage.finding.result, "warnings"):
            if not any(warning.startswith(f"{name}: ") for name in losers):
                yield warning
    if sum(not stage.is_fit for stage in pipeline.stages) + len(plan.known) > 1:
        yield "Variation from separate steps is taken to be independent: no covariance."
