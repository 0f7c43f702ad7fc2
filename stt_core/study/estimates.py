"""Running a study's steps, to get the one model and variation that every question is asked of."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import match_model_to_variation
from stt_core.averaging.sweeps import Sweep, labelled
from stt_core.checks import Check
from stt_core.columns.lookup import find_column
from stt_core.columns.provenance import provenance_of
from stt_core.columns.usable_rows import describe_rows, select_columns
from stt_core.errors import InputError, ScaleTransitionWarning, require_known
from stt_core.interfaces.estimator import Finding, Numbers
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.combined import add_models
from stt_core.models.formula import FormulaModel
from stt_core.names import Quantity, parameter
from stt_core.quantities import Time, Values
from stt_core.result import checks_of, record
from stt_core.routes import format_setting
from stt_core.study.parameters import (
    Formulas,
    OutsideParameters,
    Posterior,
    formula_parameters,
    with_ordinary_names,
)
from stt_core.study.samples import SampleMoments
from stt_core.study.specification import USUAL_DRAWS, Study
from stt_core.study.stacking import Place
from stt_core.study.steps import FittedStep, Step, numbers_of
from stt_core.study.sweep_names import swept_quantities, with_settings
from stt_core.variation.joint import Joint, join_variations
from stt_core.variation.pointwise import bind_to_model
from stt_core.variation.sample import Sample, samples_in

_NO_MODEL = "An analysis needs a model or a fit, and a source of variation."


@attrs.frozen(eq=False)
class Scenario:
    """A model with values for all its numbers: the estimates, one draw, or a batch of draws.

    Arrays have the axes of ``batch``, and then those of any ``sweep``.

    Attributes:
        dynamic_model: The model as the questions have ``adapted`` it. The terms do not use it.
        fixed: The inputs that do not vary in space.
    """

    model: LocalModel
    dynamic_model: LocalModel
    variation: SpatialVariation
    fixed: Values
    batch: tuple[int, ...]
    sweep: tuple[int, ...]


@attrs.frozen(eq=False)
class Estimates:
    """The fitted model and the variation, with the steps that they came from.

    Attributes:
        parts: The parts of the variation: each as it was given, or as a position among ``steps``.
        formulas: Those parts that have parameters, before the estimates of those were put in.
        swept: The parameters whose values come from the study's sweep, whatever else is known.
        part_of: If these are for one part of a sweep: those for the whole of it, and the place.
    """

    study: Study
    model: LocalModel
    variation: SpatialVariation
    parts: tuple[SpatialVariation | int, ...]
    steps: tuple[FittedStep, ...]
    outside: OutsideParameters
    formulas: Formulas = attrs.field(factory=Formulas)
    swept: tuple[str, ...] = ()
    part_of: tuple[Estimates, Place] | None = None

    @classmethod
    def of(cls, study: Study) -> Estimates:
        """Run each step, and put in the whole of any sweep as arrays."""
        expanded = with_ordinary_names(study)
        done = run_steps(expanded)
        values: dict[Quantity, xr.DataArray] = {}
        for name, quantities in swept_by(study, done).items():
            array = xr.DataArray(study.sweep[name], {study.dimensions[name]: study.sweep[name]})
            values |= dict.fromkeys(quantities, array)
        return assemble(attrs.evolve(expanded, swept_values=values), done)

    def at(self, place: Place) -> Estimates:
        """Take one value of the sweep, or a block of them. Nothing is estimated again."""
        if not place:
            return self

        def cut(label: str, value: Any) -> Any:
            if not np.ndim(value):
                return value
            own = labelled(label, value).isel(place, missing_dims="ignore")
            return own if own.ndim else float(own)

        parameters = self.model.parameters.items()
        arrays = {
            k: attrs.evolve(p, value=cut(k, p.value)) for k, p in parameters if np.ndim(p.value)
        }
        dimensions = self.study.dimensions
        keys = {
            name: float(v[place[dimensions[name]]]) for name, v in self.study.swept_keys.items()
        }
        parts = [one if isinstance(one, int) else one.map_settings(cut) for one in self.parts]
        values = {name: cut(name, value) for name, value in self.formulas.values.items()}
        return attrs.evolve(
            self,
            study=self.study.with_keys(keys),
            model=self.model.with_parameters(arrays) if arrays else self.model,
            variation=self.variation_from(parts),
            parts=tuple(parts),
            formulas=attrs.evolve(self.formulas, values=values),
            part_of=(self, place),
        )

    def variation_from(self, parts: Sequence[SpatialVariation | int]) -> SpatialVariation:
        """Join some parts, with each step's estimate in its place."""
        every: Any = [self.steps[one].variation if isinstance(one, int) else one for one in parts]
        return bind_to_model(join_variations(every), self.model)

    def under_rival(self, at: int, rival: Finding) -> Estimates:
        """Run the study again, with another candidate in the place of one step's best."""
        if self.part_of:
            return self.part_of[0].under_rival(at, rival).at(self.part_of[1])
        variation = rival.variation(numbers_of(rival))
        done = [*self.steps[:at], attrs.evolve(self.steps[at], finding=rival, variation=variation)]
        if variation is not None:  # No other step depends on it.
            changed = attrs.evolve(self, steps=(*done, *self.steps[at + 1 :]))
            return attrs.evolve(changed, variation=changed.variation_from(self.parts))
        for later in self.steps[at + 1 :]:
            model = model_for(self.study, later.step, done)
            done.append(FittedStep.run(later.step, model, later.table) if model else later)
        found = assemble(self.study, done)
        outside = attrs.evolve(found.outside, shared=self.outside.shared)
        return attrs.evolve(found, outside=outside)

    @cached_property
    def rivals(self) -> tuple[dict[str, tuple[int, Estimates]], list[str]]:
        """Each other supported candidate's step and estimates; and warnings about any left out."""
        if self.part_of:
            (every, notes) = self.part_of[0].rivals
            place = self.part_of[1]
            return {name: (at, one.at(place)) for name, (at, one) in every.items()}, notes
        found = dict[str, tuple[int, Estimates]]()
        notes = []
        for at, fitted in enumerate(self.steps):
            # A model that is given takes the estimates, whichever candidate they are from.
            is_settled = self.study.model and fitted.is_fit
            if not (is_settled):
                for name, rival in fitted.finding.rivals.items():
                    label = f"{name} {at + 1}" if name in found else name
                    try:
                        with warnings.catch_warnings(
                            action="ignore", category=ScaleTransitionWarning
                        ):
                            found[label] = at, self.under_rival(at, rival)
                    except InputError as error:
                        notes.append(left_out(label, error))
        return found, notes

    @cached_property
    def with_samples_as_steps(self) -> Estimates:
        """The same, with each table in the given variation as a step, drawn like any other."""
        if all(isinstance(part, int) or not samples_in(part) for part in self.parts):
            return self
        if self.part_of:
            return self.part_of[0].with_samples_as_steps.at(self.part_of[1])
        steps = list(self.steps)
        parts = list[SpatialVariation | int]()
        for given in self.parts:
            if isinstance(given, int) or not samples_in(given):
                parts.append(given)
                continue
            for part in given.independent_parts():
                sample = Sample.behind(part)
                parts.append(part if sample is None else len(steps))
                if sample is not None:
                    steps.append(_fitted_sample(sample, steps))
        return attrs.evolve(self, steps=tuple(steps), parts=tuple(parts))

    @cached_property
    def dynamic_model(self) -> LocalModel:
        """The model as the questions have ``adapted`` it."""
        model = self.model
        for question in self.study.questions.values():
            model = question.adapted(model)
        return model

    @property
    def draw_count(self) -> int:
        """How many draws are wanted. Someone who says how well a parameter is known wants some."""
        averaging = self.study.averaging
        if averaging.intervals is None:
            if self.outside or averaging.keep_draws:
                return USUAL_DRAWS
            return 0
        return averaging.intervals

    def declared(self, key: str) -> dict[str, Any]:
        """Collect the ``over`` or the ``order`` of each input for which the study states one."""
        stated = dict(getattr(self.study, key))
        for fitted in self.steps:
            if fitted.variation is not None:
                value = getattr(fitted.step, key)
                if value:
                    stated |= dict.fromkeys(fitted.variation.names, value)
        return stated

    def _stated_anywhere(self, key: str, value: str) -> set[str]:
        names = self.variation.names
        questions = self.study.questions.values()
        everywhere = [self.declared(key), *(question.stated(key, names) for question in questions)]
        return {name for stated in everywhere for name in stated if stated[name] == value}

    @cached_property
    def yearly(self) -> set[str]:
        """The inputs that vary among years, and not among patches."""
        return self._stated_anywhere("over", "years")

    @cached_property
    def certain(self) -> set[str]:
        """The inputs whose tables add no uncertainty: those declared known, and recorded years."""
        names = self._stated_anywhere("order", "recorded") & self.yearly
        names |= {name for one in samples_in(self.variation) if one.known for name in one.names}
        known = [one.variation for one in self.steps if one.step.known and one.variation]
        return names | {name for variation in known for name in variation.names}

    def is_uncertain(self, fitted: FittedStep) -> bool:
        """Say whether a step's numbers are drawn."""
        if fitted.variation is None:
            return not fitted.step.known
        return not set(fitted.variation.names) <= self.certain

    @property
    def valued(self) -> set[str]:
        """The parameters that the study states, sweeps, fits or has draws of."""
        drawn = self.outside.posterior.draws if self.outside.posterior else ()
        return {*_values(self.study, self.steps), *self.swept, *drawn}

    @cached_property
    def sweep(self) -> Sweep:
        """The parts of the variation that no step estimates, and the parameters, lined up."""
        given = [part for part in self.parts if not isinstance(part, int)]
        return Sweep.of(Joint(given), self.model.values, self.formulas.values)

    @cached_property
    def grid(self) -> Sweep:
        """The labels of all that is swept, keys included, in the order that the study has them."""
        sweep = self.sweep
        dimensions = self.study.dimensions
        keys = {dimensions[name]: values for name, values in self.study.swept_keys.items()}
        sizes = dict(zip(sweep.dims, sweep.shape, strict=True)) | {k: len(keys[k]) for k in keys}
        dims = tuple(dict.fromkeys([*dimensions.values(), *sizes]))
        coords = sweep.coords | {name: xr.Variable(name, values) for name, values in keys.items()}
        return attrs.evolve(
            sweep, dims=dims, shape=tuple(map(sizes.__getitem__, dims)), coords=coords
        )

    def scenario(
        self,
        numbers: Sequence[Numbers | None] | None = None,
        batch: tuple[int, ...] = (),
        outside: Numbers | None = None,
    ) -> Scenario:
        """Put each step's numbers in place. A step that has none keeps its estimates."""
        sweep = self.sweep
        assert isinstance(sweep.variation, Joint)
        # Each draw meets every point of the sweep.
        before_sweep = (slice(None), *[None] * len(sweep.dims)) if batch else ()

        def lined_up(values: Numbers) -> dict[str, Any]:
            return {name: np.asarray(value)[before_sweep] for name, value in values.items()}

        fixed = {**sweep.fixed, **lined_up(outside or {})}
        estimated = {}
        for at, fitted in enumerate(self.steps):
            drawn = numbers[at] if numbers else None
            if fitted.variation is None:
                fixed |= numbers_of(fitted.finding) if drawn is None else lined_up(drawn)
            else:
                own: SpatialVariation | None = fitted.variation
                if drawn is not None:
                    own = fitted.finding.variation(lined_up(drawn))
                assert own is not None
                estimated[at] = bind_to_model(own, self.model)
        fixed |= {name: sweep.fixed[name] for name in self.swept}
        given = iter(sweep.variation.parts)
        parts = [estimated[part] if isinstance(part, int) else next(given) for part in self.parts]
        if self.formulas.parts and (numbers or outside):
            parts = [self.formulas.redrawn(part, fixed) for part in parts]
        fixed = {
            k: v
            for k, v in fixed.items()
            if k not in self.formulas.values or k in self.model.inputs
        }
        return Scenario(
            self.model, self.dynamic_model, join_variations(parts), fixed, batch, sweep.shape
        )

    def rows_in_words(self) -> list[str]:
        """Give a sentence on the rows of each table: first the variation's, and then the fits'."""

        def of_samples(part: SpatialVariation) -> Iterator[str]:
            for one in samples_in(part):
                is_yearly = self.yearly.issuperset(one.names)
                yield describe_rows(one.data, (), one.names, "year") if is_yearly else one.in_words

        said = [
            line for part in self.parts if not isinstance(part, int) for line in of_samples(part)
        ]
        for fitted in sorted(self.steps, key=lambda one: one.is_fit):
            own = record(fitted.finding.result, "inputs").get("rows_in_words")
            if fitted.variation is not None and self.yearly.issuperset(fitted.variation.names):
                own = list(of_samples(fitted.variation)) or own
            own = own or [describe_rows(select_columns(fitted.rows, {}), (), ())]
            said += [f"For the fit: {line}" for line in own] if fitted.is_fit and said else own
        return list(dict.fromkeys(said))

    def warnings(self) -> Iterator[str]:
        """Give the steps' checks that bear on the answers, and warnings about their combination."""
        study = self.study
        yield from study.notes
        if self.outside.posterior:
            yield from self.outside.posterior.notes
        for fitted in self.steps:
            estimated = numbers_of(fitted.finding).keys() if fitted.is_fit else set()
            for name in sorted(estimated & set(self.swept)):
                yield (
                    f"The sweep takes the place of the estimate of {name}, while the other "
                    "parameters keep theirs. To fit them at each value, hold it in the fit's fixed."
                )
            for name in fitted.declared.fixed.keys() & set(self.swept):
                if fitted.step.estimator.with_fixed({}) is None:
                    yield (
                        f"The fit was made with {name} at {fitted.declared.fixed[name]:g}, and its "
                        "estimator cannot fit again along the sweep. Run each value on its own."
                    )
            ranked = fitted.declared.candidates if fitted.is_fit else ()
            losers = [name for name in ranked if name != fitted.declared.candidate]
            if study.model and losers:
                yield (
                    Check.failed(
                        "Model choice",
                        f"The estimates for the best candidate, {fitted.declared.candidate}, go "
                        "into the model that was given. Check that the two have the same form.",
                    )
                )
            is_yearly = fitted.variation and self.yearly & set(fitted.variation.names)
            # A table of years is checked as such by the simulation that plays it.
            if fitted.variation and is_yearly:
                said = set(fitted.variation.notes)
            else:
                said = set()
            for check in (*checks_of(fitted.finding.result), *self._counted_predictors(fitted)):
                if check.about.get("candidate") not in losers and check not in said:
                    yield self.naming(fitted, check)
        if len(self.parts) > 1 and any(isinstance(part, int) for part in self.parts):
            yield "Variation from separate steps is taken to be independent: no covariance."

    def naming(self, fitted: FittedStep, check: Check) -> Check:
        """Say which of several fits a check is about, unless it is about their table."""
        fits = [one.step for one in self.steps if one.is_fit]
        is_tables = check in provenance_of(fitted.rows).warnings
        if not fitted.is_fit or len(fits) < 2 or is_tables:
            return check
        number = fits.index(fitted.step) + 1
        response = fitted.declared.response
        if fitted.step.name:
            name = f"the fit {fitted.step.name!r}"
        else:
            name = f"fit {number}"
        return check.reworded(f"In {name}{f' (of {response})' * bool(response)}: {check}")

    def _counted_predictors(self, fitted: FittedStep) -> Iterator[Check]:
        """Warn if a step takes a column to be exact, and another takes it to be a count."""
        source = provenance_of(fitted.rows).source
        counted = {
            find_column(other.rows, column)
            for other in self.steps
            if other.table == fitted.table
            or (source and source == provenance_of(other.rows).source)
            for column in other.declared.counted_columns
        }
        for column, warning in fitted.declared.if_counted.items():
            if find_column(fitted.rows, column) in counted - {None}:
                yield Check.of(warning, "Counts")


def left_out(candidate: str, error: InputError) -> str:
    """Word the warning about a supported candidate that intervals cannot span."""
    return Check.failed(
        "Model choice", f"The candidate {candidate} fits about as well, but is left out. {error}"
    )


def with_time(model: LocalModel, time: Time | None, state: str | None) -> LocalModel:
    """Say of which state the model gives the next value, or the rate of change."""
    states = (state,) if state else model.states or model.outputs
    is_unnamed = states == ("value",) and not (state or model.states)
    if not (time or model.time) or is_unnamed:
        raise InputError(
            f"Give both {format_setting('time', 'discrete')} or continuous, and "
            f"{format_setting('state', 'NAME')}."
        )
    require_known("state", [state] if state else [], model.inputs)
    return attrs.evolve(model, time=time or model.time, states=states)


def run_steps(study: Study) -> list[FittedStep]:
    """Run each step, in the light of those before it."""
    done: list[FittedStep] = []
    for step in study.steps:
        fitted = FittedStep.run(step, model_for(study, step, done), _table_number(step, done))
        both = numbers_of(fitted.finding).keys() & _values(study, done)
        if fitted.is_fit and both:
            raise InputError(
                f"{min(both)} is estimated, and also given elsewhere. To hold it at a value, "
                "put it in the fit's fixed values."
            )
        done.append(fitted)
    return done


def swept_by(study: Study, done: Sequence[FittedStep]) -> dict[str, list[Quantity]]:
    """Find the quantities that each swept name stands for. The study's keys are as written."""
    names = [name for name in study.sweep if name not in study.swept_keys]
    if not names:
        return {}
    if not (study.model or _fitted_models(done)):
        raise InputError(_NO_MODEL)
    model = study.model or add_models(_fitted_models(done))
    held = [key for fitted in done for key in fitted.declared.fixed_keys]
    stated = [*map(parameter, [*study.parameters, *held]), *study.stated_keys]
    return swept_quantities(names, model, study.variation, stated)


def _table_number(step: Step, earlier: Sequence[FittedStep]) -> int:
    return next((one.table for one in earlier if one.step.table.equals(step.table)), len(earlier))


def _fitted_sample(sample: Sample, earlier: Sequence[FittedStep]) -> FittedStep:
    columns = sample.patch_table().columns
    estimator = SampleMoments(columns, weight=sample.weight, position=sample.position)
    step = Step(estimator, sample.table, units=sample.units, known=sample.known)
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        return FittedStep.run(step, None, _table_number(step, earlier))


def model_for(study: Study, step: Step, done: Sequence[FittedStep]) -> LocalModel | None:
    """Choose what an estimator is told: for a staged fit the earlier fits, and else the whole."""
    if step.staged:
        if not _fitted_models(done):
            raise InputError("A staged fit needs an earlier fit to build on.")
        return add_models(_fitted_models(done))
    if step.estimator.uses_model:
        model = _model_so_far(study, done)
    else:
        model = None
    if model is None:
        return None
    # A parameter that is swept needs no other value.
    lacking = [name for name in model.inputs if name in study.sweep and name not in model.values]
    varying = study.variation.names if study.variation else ()
    first = {name: study.sweep[name][0] for name in lacking if name not in varying}
    if first:
        return model.with_parameters(first)
    return model


def _model_so_far(study: Study, done: Sequence[FittedStep]) -> LocalModel | None:
    model = study.model
    if model is None:
        if not _fitted_models(done):
            return None
        model = add_models(_fitted_models(done))
    values = _values(study, done)
    if study.draws is not None:
        names = [*model.inputs, *formula_parameters(study.variation)]
        varying = [n for one in done if one.variation for n in one.variation.names]
        if study.variation:
            varying += study.variation.names
        values |= Posterior.of(study.draws, names, [*values, *varying]).means
    inputs = set(model.inputs)
    values |= study.single_swept_parameters
    values = {k: v for k, v in {**_held(done, values), **values}.items() if k in inputs}
    if values:
        return model.with_parameters(values)
    return model


def _values(study: Study, done: Sequence[FittedStep]) -> dict[str, Any]:
    """Collect every parameter that is fitted or stated."""
    fits = [numbers_of(fitted.finding) for fitted in done if fitted.is_fit]
    return {name: value for own in (*fits, study.parameters) for name, value in own.items()}


def _held(done: Sequence[FittedStep], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Collect the values that fits held fixed. A curve is averaged at those it was fitted at."""
    held: dict[str, Any] = {}
    for fitted in done:
        if fitted.is_fit:
            for name, value in fitted.declared.fixed.items():
                other: Any = {**held, **stated}.get(name, value)
                if isinstance(other, Mapping):
                    other = other.get("value")
                else:
                    other = getattr(other, "value", other)
                if np.ndim(other) or other != value:
                    shown = "several values" if np.ndim(other) else other
                    raise InputError(
                        f"{name} is fixed at {value:g} in a fit, and is {shown} elsewhere in the "
                        "study (its parameters, its draws or another fit). Make them agree, or "
                        "keep one."
                    )
                held[name] = value
    return held


def _fitted_models(done: Sequence[FittedStep]) -> list[LocalModel]:
    """List the models that add up to the whole. A staged fit already holds those before it."""
    models: list[LocalModel] = []
    for fitted in done:
        if fitted.is_fit:
            model = fitted.finding.model
            if model:
                models = [model] if fitted.step.staged else [*models, model]
    return models


def assemble(study: Study, done: Sequence[FittedStep]) -> Estimates:
    """Make one model and one variation from the steps' findings and the study's own values."""
    model = _model_so_far(study, done)
    fits = [one for one in done if one.is_fit]
    if model is None:
        raise InputError(_NO_MODEL)
    if study.time or study.state:
        timed = with_time(model, study.time, study.state)
        is_rate = study.model is None and any(fitted.declared.is_rate for fitted in fits)
        if is_rate and (timed.time, timed.states) != (model.time, model.states):
            raise InputError(
                f"The fit takes the model as d{model.states[0]}/dt, and the study's time or state "
                "says otherwise. Make them agree."
            )
        model = timed
    estimated = [name for fitted in fits for name in numbers_of(fitted.finding)]
    names = [*model.inputs, *formula_parameters(study.variation)]
    if estimated and not set(estimated) & set(names):
        raise InputError(
            f"The model uses none of the fitted {', '.join(estimated)}. Match the names."
        )
    stated = {**model.parameters, **_values(study, done)}
    swept = study.swept_parameters
    stated_variation = study.variation and with_settings(study.variation, study.swept_values)
    formulas, given = Formulas.of(stated_variation, stated, study.draws, swept)
    own = {name: array for name, array in swept.items() if name in model.inputs}
    if own:
        model = model.with_parameters(own)
    surveys = {at: one.variation for at, one in enumerate(done) if one.variation is not None}
    if study.model is None:
        model = _using_every_predictor(model, fits, [*given, *surveys.values()])
    require_known("parameter", study.parameters, dict.fromkeys(names))
    given = [bind_to_model(part, model) for part in given]
    variation = match_model_to_variation(model, join_variations([*given, *surveys.values()]), None)[
        1
    ]
    both = [name for name in variation.names if name in study.parameters]
    if both:
        raise InputError(
            f"{both[0]} is given a fixed value, and it also varies. Drop the value, or drop or "
            "rename its column."
        )
    both = [name for name in variation.names if name in swept]
    if both:
        raise InputError(
            f"{both[0]} varies, and only a mean that is stated as a number can be swept. For a "
            "survey's mean, use [curve]."
        )
    taken = [*estimated, *study.parameters, *variation.names]
    if study.draws is None:
        posterior = None
    else:
        posterior = Posterior.of(study.draws, [*model.inputs, *names], taken)
    outside = OutsideParameters.of(model, variation.names, posterior)
    outside = attrs.evolve(outside, with_errors={**formulas.with_errors, **outside.with_errors})
    every: tuple[SpatialVariation | int, ...] = (*given, *surveys)
    return Estimates(study, model, variation, every, tuple(done), outside, formulas, tuple(swept))


def _using_every_predictor(
    model: LocalModel, fits: Sequence[FittedStep], parts: Sequence[SpatialVariation]
) -> LocalModel:
    """A candidate, such as a constant, may ignore an input that others use. Its terms are 0."""
    predictors = {name for fitted in fits for name in fitted.declared.predictors}
    varying = [name for part in parts for name in part.names]
    ignored = [name for name in varying if name in predictors and name not in model.inputs]
    if ignored:
        return add_models([model, FormulaModel(f"0*({' + '.join(ignored)})")])
    return model
