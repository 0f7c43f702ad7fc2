"""The one model and one variation that every question of a study is asked of.

``estimate_study`` has ``assembly.py`` run the steps and combine their findings, and keeps the
outcome as ``Estimates``. A question is first answered at those. For its intervals,
``Estimates.scenario`` then puts draws in the place of the steps' numbers, and it is answered again.

The functions after the class make one ``Estimates`` from another: for part of a sweep, under a
rival candidate, or with a table of patches as a step.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.sweeps import Sweep
from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.estimator import Finding, Numbers
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.names import Quantity
from stt_core.quantities import Values
from stt_core.study.assembly import (
    combine_findings,
    fitted_or_stated_values,
    rerun_later_steps,
    run_steps,
)
from stt_core.study.grid import Place, grid_with_keys, model_at, study_at, value_at
from stt_core.study.parameters import (
    ExternalParameters,
    SharedParameter,
    VariationFormulas,
    with_ordinary_names,
)
from stt_core.study.samples import run_sample_as_step
from stt_core.study.specification import USUAL_DRAWS, Study
from stt_core.study.step_warnings import (
    describe_tables,
    left_out_warning,
    warnings_about_estimates,
    with_fit_named,
)
from stt_core.study.steps import FittedStep, numbers_of
from stt_core.study.sweep_names import resolve_swept_names
from stt_core.variation.joint import Joint, join_variations
from stt_core.variation.pointwise import bind_to_model
from stt_core.variation.sample import Sample, samples_in

PartOrStepIndex: TypeAlias = SpatialVariation | int
"""A part of the variation as it was given, or the index of the step that estimates it."""


def estimate_study(study: Study) -> Estimates:
    """Run each step, and put in the whole of any sweep as arrays."""
    expanded = with_ordinary_names(study)
    steps = run_steps(expanded)
    swept_values: dict[Quantity, xr.DataArray] = {}
    for name, quantities in resolve_swept_names(study, steps).items():
        values = study.sweep[name]
        array = xr.DataArray(values, {study.dimensions[name]: values})
        swept_values |= dict.fromkeys(quantities, array)
    return assemble(attrs.evolve(expanded, swept_values=swept_values), steps)


def assemble(study: Study, steps: Sequence[FittedStep]) -> Estimates:
    """Make a study's estimates from steps that have been run."""
    combination = combine_findings(study, steps)
    variation_steps = [index for index, fitted in enumerate(steps) if not fitted.is_fit]
    return Estimates(
        study=study,
        model=combination.model,
        variation=combination.variation,
        parts=(*combination.given_parts, *variation_steps),
        steps=tuple(steps),
        outside=combination.external_parameters,
        formulas=combination.formulas,
        swept=tuple(study.swept_parameters),
    )


@attrs.frozen(eq=False)
class Scenario:
    """A model with values for all its numbers: the estimates, one draw, or a batch of draws.

    Arrays have the axes of ``batch_shape``, and then those of ``sweep_shape``.

    Attributes:
        model: The study's model. Take its parameters' values from ``fixed``.
        dynamic_model: The model as the questions have ``adapted`` it. The terms do not use it.
        variation: The variation, on these draws.
        fixed: The inputs that do not vary in space, on these draws.
        batch, sweep: The ``batch_shape`` and the ``sweep_shape``.
    """

    model: LocalModel
    dynamic_model: LocalModel
    variation: SpatialVariation
    fixed: Values
    batch: tuple[int, ...]
    sweep: tuple[int, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """``(n,)`` for a batch of n draws, and ``()`` for one draw or for the estimates."""
        return self.batch

    @property
    def sweep_shape(self) -> tuple[int, ...]:
        """The number of values along each dimension of the sweep; ``()`` if there is none."""
        return self.sweep


@attrs.frozen(eq=False)
class Estimates:
    """The fitted model and the variation, with the steps that they came from.

    Its job is to give a ``scenario``, at the estimates or on draws, and to say which of its numbers
    are drawn.

    Attributes:
        study: The study that these are the estimates of.
        model: The model, with the value of every parameter that has one.
        variation: All the variation, whether given or estimated.
        parts: The parts of the variation, in order: each as it was given, or as the index among
            ``steps`` of the one that estimates it. ``given_parts`` has just the first kind.
        steps: The steps, each with its finding.
        outside: The ``external_parameters``.
        formulas: Those parts that have parameters, before the estimates of those were put in.
        swept: The parameters whose values come from the study's sweep, whatever else is known.
        part_of: If these are for one part of a sweep: those for the whole of it, and the place.
    """

    study: Study
    model: LocalModel
    variation: SpatialVariation
    parts: tuple[PartOrStepIndex, ...]
    steps: tuple[FittedStep, ...]
    outside: ExternalParameters
    formulas: VariationFormulas = attrs.field(factory=VariationFormulas)
    swept: tuple[str, ...] = ()
    part_of: tuple[Estimates, Place] | None = None

    def scenario(
        self,
        numbers: Sequence[Numbers | None] | None = None,
        batch: tuple[int, ...] = (),
        outside: Numbers | None = None,
    ) -> Scenario:
        """Put draws in the place of the estimates. With no arguments, give the estimates.

        Args:
            numbers: The draws of each step's numbers. A step that has ``None`` keeps its estimates.
            batch: ``(n,)`` if each number has a first axis of n draws, and ``()`` for one draw.
            outside: The same draws of the external parameters.

        Returns:
            The model's inputs and the variation on those draws, at every value of the sweep.
        """
        sweep = self.sweep
        assert isinstance(sweep.variation, Joint)
        fixed = {**sweep.fixed, **self._ahead_of_sweep(outside or {}, batch)}
        estimated_parts = {}
        for index, fitted in enumerate(self.steps):
            drawn = numbers[index] if numbers else None
            if drawn is not None:
                drawn = self._ahead_of_sweep(drawn, batch)
            if fitted.is_fit:
                fixed.update(numbers_of(fitted.finding) if drawn is None else drawn)
            else:
                variation = fitted.variation if drawn is None else fitted.finding.variation(drawn)
                assert variation is not None
                estimated_parts[index] = bind_to_model(variation, self.model)
        for name in self.swept:
            fixed[name] = sweep.fixed[name]

        given_parts = iter(sweep.variation.parts)
        parts = []
        for part in self.parts:
            parts.append(estimated_parts[part] if isinstance(part, int) else next(given_parts))
        if self.formulas.parts and (numbers or outside):
            parts = [self.formulas.redrawn(part, fixed) for part in parts]
        for name in self.formulas.values:
            if name not in self.model.inputs:  # Only the variation needed it.
                fixed.pop(name, None)
        dynamic_model = self.dynamic_model
        variation = join_variations(parts)
        return Scenario(self.model, dynamic_model, variation, fixed, batch, sweep.shape)

    def _ahead_of_sweep(self, draws: Numbers, batch: tuple[int, ...]) -> dict[str, Any]:
        """Give a batch's arrays an axis for each dimension of the sweep, so each draw meets all."""
        axes: tuple[Any, ...] = ()
        if batch:
            axes = (slice(None),) + (np.newaxis,) * len(self.sweep.dims)
        return {name: np.asarray(values)[axes] for name, values in draws.items()}

    # The model, the variation and the sweep

    @cached_property
    def dynamic_model(self) -> LocalModel:
        """The model as the questions have ``adapted`` it."""
        model = self.model
        for question in self.study.questions.values():
            model = question.adapted(model)
        return model

    @property
    def given_parts(self) -> list[SpatialVariation]:
        """The parts of the variation that no step estimates."""
        return [part for part in self.parts if not isinstance(part, int)]

    def variation_from(self, parts: Sequence[PartOrStepIndex]) -> SpatialVariation:
        """Join some parts, with each step's estimate in the place of its index."""
        variations: list[Any] = []
        for part in parts:
            variations.append(self.steps[part].variation if isinstance(part, int) else part)
        return bind_to_model(join_variations(variations), self.model)

    @property
    def external_parameters(self) -> ExternalParameters:
        """The uncertain parameters that no step estimates. It is false if there are none."""
        return self.outside

    @property
    def parameters_with_values(self) -> set[str]:
        """The parameters that the study states, sweeps, fits or has draws of."""
        names = {*fitted_or_stated_values(self.study, self.steps), *self.swept}
        posterior = self.external_parameters.posterior
        if posterior:
            names.update(posterior.draws)
        return names

    @cached_property
    def sweep(self) -> Sweep:
        """The given parts of the variation and the parameters, with their arrays lined up."""
        return Sweep.of(Joint(self.given_parts), self.model.values, self.formulas.values)

    @cached_property
    def grid(self) -> Sweep:
        """The labels of all that is swept, keys included, in the order that the study has them."""
        return grid_with_keys(self.sweep, self.study)

    # What is drawn

    @property
    def draw_count(self) -> int:
        """How many draws are wanted. Someone who says how well a parameter is known wants some."""
        averaging = self.study.averaging
        if averaging.intervals is not None:
            return averaging.intervals
        if self.external_parameters or averaging.keep_draws:
            return USUAL_DRAWS
        return 0

    def is_uncertain(self, fitted: FittedStep) -> bool:
        """Say whether a step's numbers are drawn."""
        if fitted.variation is None:
            return not fitted.step.known
        return not self.certain.issuperset(fitted.variation.names)

    @cached_property
    def certain(self) -> set[str]:
        """The inputs whose tables add no uncertainty: those declared known, and recorded years."""
        names = self._inputs_with("order", "recorded") & self.yearly
        for sample in samples_in(self.variation):
            if sample.known:
                names.update(sample.names)
        for fitted in self.steps:
            if fitted.step.known and fitted.variation:
                names.update(fitted.variation.names)
        return names

    @cached_property
    def yearly(self) -> set[str]:
        """The inputs that vary among years, and not among patches."""
        return self._inputs_with("over", "years")

    def declared(self, key: str) -> dict[str, Any]:
        """Collect the ``over`` or the ``order`` of each input for which the study states one."""
        by_input = dict(getattr(self.study, key))
        for fitted in self.steps:
            if fitted.variation is not None and getattr(fitted.step, key):
                by_input |= dict.fromkeys(fitted.variation.names, getattr(fitted.step, key))
        return by_input

    def _inputs_with(self, key: str, value: str) -> set[str]:
        """Name the inputs to which the study or any question gives this ``over`` or ``order``."""
        statements: list[Mapping[str, Any]] = [self.declared(key)]
        for question in self.study.questions.values():
            statements.append(question.stated(key, self.variation.names))
        names = set()
        for by_input in statements:
            names |= {name for name, stated in by_input.items() if stated == value}
        return names

    # Work that is done by the functions below, and in step_warnings.py

    def select_place(self, place: Place) -> Estimates:
        """Take one value of the sweep, or a block of them. Nothing is estimated again."""
        return _select_place(self, place)

    @cached_property
    def rivals(self) -> Rivals:
        """The estimates under each other supported candidate, and warnings about any left out."""
        return _find_rivals(self)

    @cached_property
    def with_samples_as_steps(self) -> Estimates:
        """The same, with each table in the given variation as a step, drawn like any other."""
        return _with_samples_as_steps(self)

    def warnings(self) -> Iterator[str]:
        """Yield the steps' checks that bear on the answers, and warnings about combining them."""
        return warnings_about_estimates(self)

    def rows_in_words(self) -> list[str]:
        """Give a sentence on the rows of each table: first the variation's, and then the fits'."""
        return describe_tables(self)

    # Other released names for the same things

    @classmethod
    def of(cls, study: Study) -> Estimates:
        """Run each step, and put in the whole of any sweep as arrays."""
        return estimate_study(study)

    def at(self, place: Place) -> Estimates:
        """The same as ``select_place``."""
        return self.select_place(place)

    @property
    def valued(self) -> set[str]:
        """The same as ``parameters_with_values``."""
        return self.parameters_with_values

    def under_rival(self, at: int, rival: Finding) -> Estimates:
        """Run the study again, with another finding for the step whose index is ``at``."""
        return with_other_finding(self, at, rival)

    def naming(self, fitted: FittedStep, check: Check) -> Check:
        """Say which of several fits a check is about, unless it is about their table."""
        return with_fit_named(check, fitted, self.steps)


def without_scheduler(estimates: Estimates) -> Estimates:
    """Make the estimates fit to send to a cluster, where a connection to it cannot be sent."""
    return attrs.evolve(estimates, study=attrs.evolve(estimates.study, scheduler=None))


# Part of a sweep


def _select_place(estimates: Estimates, place: Place) -> Estimates:
    """Cut every swept array down to one place in the grid."""
    if not place:
        return estimates
    cut = partial(value_at, place)
    parts = []
    for part in estimates.parts:
        parts.append(part if isinstance(part, int) else part.map_settings(cut))
    formula_values = {name: cut(name, value) for name, value in estimates.formulas.values.items()}
    return attrs.evolve(
        estimates,
        study=study_at(place, estimates.study),
        model=model_at(place, estimates.model),
        variation=estimates.variation_from(parts),
        parts=tuple(parts),
        formulas=attrs.evolve(estimates.formulas, values=formula_values),
        part_of=(estimates, place),
    )


# Rival candidates


class Rival(NamedTuple):
    """A candidate that fits about as well as the best: its step, and the estimates under it."""

    step_index: int
    estimates: Estimates


class Rivals(NamedTuple):
    """A study's rival candidates, and warnings about any that had to be left out."""

    by_name: dict[str, Rival]
    warnings: list[str]


def _find_rivals(estimates: Estimates) -> Rivals:
    """Make the estimates again under each rival of each step's finding, one at a time."""
    rivals = {}
    if estimates.part_of:
        whole_sweep, place = estimates.part_of
        for name, rival in whole_sweep.rivals.by_name.items():
            rivals[name] = Rival(rival.step_index, rival.estimates.select_place(place))
        return Rivals(rivals, whole_sweep.rivals.warnings)

    notes = []
    for index, fitted in enumerate(estimates.steps):
        if estimates.study.model and fitted.is_fit:
            continue  # A model that is given takes the estimates, whichever candidate is best.
        for name, finding in fitted.finding.rivals.items():
            label = f"{name} {index + 1}" if name in rivals else name
            try:
                with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
                    rivals[label] = Rival(index, with_other_finding(estimates, index, finding))
            except InputError as error:
                notes.append(left_out_warning(label, error))
    return Rivals(rivals, notes)


def with_other_finding(estimates: Estimates, step_index: int, finding: Finding) -> Estimates:
    """Put another finding in the place of one step's, and redo whatever rests on it."""
    if estimates.part_of:
        whole_sweep, place = estimates.part_of
        return with_other_finding(whole_sweep, step_index, finding).select_place(place)
    variation = finding.variation(numbers_of(finding))
    steps = list(estimates.steps)
    steps[step_index] = attrs.evolve(steps[step_index], finding=finding, variation=variation)
    if variation is not None:  # No other step depends on it.
        return with_other_variation(estimates, steps)
    steps = rerun_later_steps(estimates.study, steps, step_index)
    reassembled = assemble(estimates.study, steps)
    return with_shared_parameters(reassembled, estimates.external_parameters.shared)


def with_other_variation(estimates: Estimates, steps: Sequence[FittedStep]) -> Estimates:
    """Put in steps that differ only in the variation that they estimate."""
    changed = attrs.evolve(estimates, steps=tuple(steps))
    return attrs.evolve(changed, variation=changed.variation_from(changed.parts))


def with_shared_parameters(
    estimates: Estimates, parameters: Mapping[str, SharedParameter]
) -> Estimates:
    """Put in the parameters that a question has fitted among the groups."""
    external = attrs.evolve(estimates.external_parameters, shared=parameters)
    return attrs.evolve(estimates, outside=external)


# Tables of patches


def _with_samples_as_steps(estimates: Estimates) -> Estimates:
    """Add a step for each ``Sample`` in the given variation, in the same place among the parts."""
    if not any(samples_in(part) for part in estimates.given_parts):
        return estimates
    if estimates.part_of:
        whole_sweep, place = estimates.part_of
        return whole_sweep.with_samples_as_steps.select_place(place)

    steps = list(estimates.steps)
    parts: list[PartOrStepIndex] = []
    for part in estimates.parts:
        if isinstance(part, int) or not samples_in(part):
            parts.append(part)
            continue
        for independent_part in part.independent_parts():
            sample = Sample.behind(independent_part)
            if sample is None:
                parts.append(independent_part)
            else:
                parts.append(len(steps))
                steps.append(run_sample_as_step(sample, steps))
    return attrs.evolve(estimates, steps=tuple(steps), parts=tuple(parts))
