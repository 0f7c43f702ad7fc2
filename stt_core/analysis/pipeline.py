"""Running an analysis's steps in order, and putting their findings together."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from stt_core.analysis.known import KnownParameters, Posterior
from stt_core.analysis.steps import Stage, Step, numbers_of
from stt_core.averaging.decomposition import pair_up
from stt_core.averaging.sweeps import Sweep
from stt_core.errors import InputError, require_known
from stt_core.interfaces import Finding, LocalModel, Numbers, SpatialVariation
from stt_core.models.combined import add_models
from stt_core.models.formula import FormulaModel
from stt_core.quantities import Time, Values
from stt_core.result import record
from stt_core.variation.joint import Joint, joined
from stt_core.variation.pointwise import bound_to


@attrs.frozen(eq=False)
class Scenario:
    """A model with values for all its numbers: the estimates, one draw, or a batch of draws.

    Arrays have the axes of ``batch``, and then those of any ``sweep``.
    """

    model: LocalModel
    variation: SpatialVariation
    fixed: Values
    batch: tuple[int, ...]
    sweep: tuple[int, ...]


@attrs.frozen(eq=False)
class Pipeline:
    """The fitted model and the variation, with the stages that they came from.

    Attributes:
        known: The parts of the variation that no stage estimates.
        given: The doubt in the parameters that no stage estimates.
    """

    model: LocalModel
    variation: SpatialVariation
    known: tuple[SpatialVariation, ...]
    stages: tuple[Stage, ...]
    given: KnownParameters

    def scenario(
        self,
        numbers: Sequence[Numbers | None] | None = None,
        batch: tuple[int, ...] = (),
        given: Numbers | None = None,
    ) -> Scenario:
        """Put each stage's numbers in place. A stage that has none keeps its estimates."""
        sweep = Sweep.of(Joint(self.known), self.model.values)
        fixed, parts = dict(sweep.fixed), [sweep.variation] if self.known else []
        # Each draw meets every point of the sweep.
        before_sweep = (slice(None), *[None] * len(sweep.dims)) if batch else ()
        fixed.update({name: np.asarray(v)[before_sweep] for name, v in (given or {}).items()})
        for stage, drawn in zip(self.stages, numbers or [None] * len(self.stages), strict=True):
            own = numbers_of(stage.finding)
            if drawn is not None:
                own = {name: np.asarray(value)[before_sweep] for name, value in drawn.items()}
            variation = stage.finding.variation(own)
            if variation is None:
                fixed.update(own)
            else:
                parts.append(bound_to(variation, self.model))
        return Scenario(self.model, joined(parts), fixed, batch, sweep.shape)


@attrs.frozen(eq=False)
class Plan:
    """What an analysis is given: its steps, and all that is already known.

    Attributes:
        time, state: These make the model's value that state's next value, or its rate of change.
    """

    steps: Sequence[Step]
    model: LocalModel | None
    known: Sequence[SpatialVariation]
    parameters: Mapping[str, Any]
    draws: Any = None
    time: Time | None = None
    state: str | None = None

    def run(self) -> Pipeline:
        """Run each step, in the light of those before it."""
        stages: list[Stage] = []
        for step in self.steps:
            table = next(at for at, one in enumerate(self.steps) if one.table.equals(step.table))
            stage = Stage.run(step, self._model_for(step, stages), table)
            if stage.is_fit:
                self._require_new_parameters(stage, stages)
            stages.append(stage)
        return self._assemble(stages)

    def rivals(self, pipeline: Pipeline) -> dict[str, Callable[[], Pipeline]]:
        """For each fit's supported rivals, a way to run the analysis again with that one."""
        found: dict[str, Callable[[], Pipeline]] = {}
        if self.model:  # The estimates go into that model, whichever candidate they are from.
            return found
        for at, stage in enumerate(pipeline.stages):
            for name, rival in stage.finding.rivals.items():
                label = f"{name} {at + 1}" if name in found else name
                found[label] = partial(self._run_with, pipeline, at, rival)
        return found

    def _run_with(self, pipeline: Pipeline, at: int, rival: Finding) -> Pipeline:
        stages = [*pipeline.stages[:at], attrs.evolve(pipeline.stages[at], finding=rival)]
        for later in pipeline.stages[at + 1 :]:
            model = self._model_for(later.step, stages)
            stages.append(Stage.run(later.step, model, later.table) if model else later)
        return self._assemble(stages)

    def _model_for(self, step: Step, stages: Sequence[Stage]) -> LocalModel | None:
        """What an estimator is told: for a staged fit the earlier fits, and else the whole."""
        if step.staged:
            if not _fitted_models(stages):
                raise InputError("A staged fit needs an earlier fit to build on.")
            return add_models(_fitted_models(stages))
        return self._model_so_far(stages) if step.estimator.uses_model else None

    def _model_so_far(self, stages: Sequence[Stage]) -> LocalModel | None:
        model = self.model
        if model is None:
            if not _fitted_models(stages):
                return None
            model = add_models(_fitted_models(stages))
        values = {**_estimates(stages), **self.parameters}
        if posterior := self._posterior(model, values):
            values |= posterior.means
        return model.with_parameters({k: v for k, v in values.items() if k in model.inputs})

    def _posterior(self, model: LocalModel, taken: Collection[str]) -> Posterior | None:
        return None if self.draws is None else Posterior.of(self.draws, model.inputs, taken)

    def _require_new_parameters(self, stage: Stage, earlier: Sequence[Stage]) -> None:
        repeated = numbers_of(stage.finding).keys() & {*_estimates(earlier), *self.parameters}
        if repeated:
            raise InputError(
                f"{min(repeated)} is estimated, and also given elsewhere. To hold it at a value, "
                "put it in the fit's fixed values."
            )

    def _assemble(self, stages: Sequence[Stage]) -> Pipeline:
        model, estimates = self._model_so_far(stages), _estimates(stages)
        estimated = [stage.finding.variation(numbers_of(stage.finding)) for stage in stages]
        parts = [*self.known, *(part for part in estimated if part is not None)]
        if model is None:
            raise InputError("An analysis needs a model or a fit, and a source of variation.")
        if self.time or self.state:
            model = with_time(model, self.time, self.state)
        if estimates and not estimates.keys() & set(model.inputs):
            raise InputError(
                f"The model uses none of the fitted {', '.join(estimates)}. Match the names."
            )
        if self.model is None:
            model = _using_every_predictor(model, stages, parts)
        model, variation = pair_up(model, joined(parts), self.parameters)
        known = tuple(bound_to(part, model) for part in self.known)
        posterior = self._posterior(model, [*estimates, *self.parameters, *variation.names])
        given = KnownParameters.of(model, variation.names, posterior)
        return Pipeline(model, variation, known, tuple(stages), given)


def _using_every_predictor(
    model: LocalModel, stages: Sequence[Stage], parts: Sequence[SpatialVariation]
) -> LocalModel:
    """A candidate, such as a constant, may ignore an input that others use. Its terms are 0."""
    fits = [record(stage.finding.result, "inputs") for stage in stages if stage.is_fit]
    predictors = {name for inputs in fits for name in inputs.get("columns", ())}
    varying = [name for part in parts for name in part.names]
    ignored = [name for name in varying if name in predictors and name not in model.inputs]
    return add_models([model, FormulaModel(f"0*({' + '.join(ignored)})")]) if ignored else model


def _estimates(stages: Sequence[Stage]) -> dict[str, Any]:
    """Every fitted parameter."""
    fits = [numbers_of(stage.finding) for stage in stages if stage.is_fit]
    return {name: value for numbers in fits for name, value in numbers.items()}


def _fitted_models(stages: Sequence[Stage]) -> list[LocalModel]:
    """The models that add up to the whole. A staged fit already holds those before it."""
    models: list[LocalModel] = []
    for stage in stages:
        if stage.is_fit and stage.finding.model:
            models = [stage.finding.model] if stage.step.staged else [*models, stage.finding.model]
    return models


def with_time(model: LocalModel, time: Time | None, state: str | None) -> LocalModel:
    """Say of which state the model gives the next value, or the rate of change."""
    states = (state,) if state else model.states or model.outputs
    if not (time or model.time) or states == ("value",):
        raise InputError('Give both time = "discrete" or "continuous", and state = "NAME".')
    require_known("state", [state] if state else [], model.inputs)
    return attrs.evolve(model, time=time or model.time, states=states)
