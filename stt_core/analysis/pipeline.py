"""Every step of an analysis, run once and then repeatable on batches of resamples."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.analysis.steps import Design, Step
from stt_core.averaging.averagers import Exact, Quadratic
from stt_core.averaging.decomposition import pair_up
from stt_core.averaging.sweeps import Sweep
from stt_core.averaging.terms import means_of, split
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.estimation.components.estimator import Components
from stt_core.estimation.components.moments import SampleMoments
from stt_core.estimation.resampling import Estimate, Numbers
from stt_core.interfaces import Averager, LocalModel, SpatialVariation
from stt_core.models.combined import add_models
from stt_core.quantities import Array
from stt_core.tables.columns import Codes
from stt_core.variation.joint import Joint, joined


@attrs.frozen(eq=False)
class Done:
    """A step that has been run."""

    estimate: Estimate
    table: int
    positions: Codes
    uses_fits: bool
    is_fit: bool


def table_numbers(steps: Sequence[Step]) -> list[int]:
    """For each step, the position of the first step that has the same table."""
    return [next(i for i, s in enumerate(steps) if s.table.equals(step.table)) for step in steps]


@attrs.frozen(eq=False)
class Pipeline:
    """The fitted model, and what is needed to find it and the variation again."""

    model: LocalModel
    variation: SpatialVariation
    given: tuple[SpatialVariation, ...]
    done: tuple[Done, ...]

    @classmethod
    def run(
        cls,
        steps: Sequence[Step],
        model: LocalModel | None,
        given: Sequence[SpatialVariation],
        parameters: Mapping[str, Any],
        designs: Mapping[int, Design] | None = None,
        before: Pipeline | None = None,
    ) -> Pipeline:
        """Run the steps in order. With ``designs``, their units become the outermost level.

        That changes no fit, so fits are taken from ``before`` if it is given.
        """
        stages: list[LocalModel] = []
        fitted: dict[str, Any] = {}
        done, parts = [], list(given)

        def so_far() -> LocalModel | None:
            whole = model or (add_models(stages) if stages else None)
            values = {**fitted, **parameters}
            return whole and whole.with_parameters(
                {k: values[k] for k in values if k in whole.inputs}
            )

        for at, (step, table) in enumerate(zip(steps, table_numbers(steps), strict=True)):
            estimator = step.repeatable.within(designs[table].units) if designs else step.repeatable
            if step.staged and not stages:
                raise InputError("A staged fit needs an earlier fit to build on.")
            describes = isinstance(estimator, Components | SampleMoments)
            earlier = so_far() if describes else add_models(stages) if step.staged else None
            rows, positions = step.rows()
            kept = before.done[at] if before and before.done[at].is_fit else None
            estimate = kept.estimate if kept else estimator.run(rows, earlier)
            variation = estimate.variation(estimate.numbers)
            if variation is not None:
                parts.append(variation)
            else:
                for name in estimate.numbers.keys() & {*fitted, *parameters}:
                    raise InputError(
                        f"{name} is estimated, and also given elsewhere. To hold it at a value, "
                        "put it in the fit's fixed values."
                    )
                fitted.update(estimate.numbers)
                stages = [*([] if step.staged else stages), *filter(None, [estimate.model])]
            done.append(Done(estimate, table, positions, earlier is not None, variation is None))
        whole = so_far()
        if whole is None or not parts:
            raise InputError("An analysis needs a model or a fit, and a source of variation.")
        if fitted and not fitted.keys() & set(whole.inputs):
            raise InputError(
                f"The model uses none of the fitted {', '.join(fitted)}. Match the names."
            )
        whole, variation = pair_up(whole, joined(parts), parameters)
        return cls(whole, variation, tuple(part.bind(whole) for part in given), tuple(done))

    def repeat(
        self,
        counts: Mapping[int, Array],
        averagers: Sequence[Averager],
        generator: np.random.Generator,
        size: int,
    ) -> Array:
        """The flattened statistics (resample, size) for each table's row counts; NaN on failure."""
        fitted: dict[str, Array] = {}
        found = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            for step in self.done:
                own = counts[step.table][:, step.positions]
                found.append(step.estimate.again(own, fitted if step.uses_fits else {}, generator))
                fitted.update(found[-1] if step.is_fit else {})
        batch = len(next(iter(counts.values())))
        usable = np.ones(batch, bool)
        for array in (array for numbers in found for array in numbers.values()):
            usable &= np.isfinite(array).reshape(batch, -1).all(axis=1)
        statistics = np.full((batch, size), np.nan)
        together = all(isinstance(averager, Quadratic | Exact) for averager in averagers)
        members = np.flatnonzero(usable)
        pending: list[Any] = [members] if together and members.size else list(members)
        while pending:
            chosen = pending.pop()
            try:
                statistics[chosen] = self.statistics(averagers, found, chosen)
            except InputError:
                if np.size(chosen) > 1:  # Find the resamples at fault by halving.
                    pending += np.array_split(chosen, 2)
        return statistics

    def statistics(
        self, averagers: Sequence[Averager], found: Sequence[Numbers] = (), chosen: Any = None
    ) -> Array:
        """Mean field, regional value, transition and terms, flattened along the last axis."""
        sweep = Sweep.of(Joint(self.given), self.model.values)
        place = (chosen, *[None] * len(sweep.dims)) if np.ndim(chosen) else chosen
        fixed, parts = dict(sweep.fixed), [sweep.variation] if self.given else []
        for at, step in enumerate(self.done):
            numbers = (
                {k: v[place] for k, v in found[at].items()} if found else step.estimate.numbers
            )
            if step.is_fit:
                fixed.update(numbers)
            elif (variation := step.estimate.variation(numbers)) is not None:
                parts.append(variation.bind(self.model))
        variation, batch = joined(parts), np.shape(chosen)
        means = means_of(self.model, variation, fixed)
        terms = split(self.model, variation, averagers, means, (*batch, *sweep.shape))
        transition = terms.contribution.sum(axis=1)
        arrays = [terms.mean_field, terms.mean_field + transition, transition, terms.contribution]
        if batch:
            arrays = [np.moveaxis(array, -1 - len(sweep.dims), 0) for array in arrays]
        return np.concatenate([array.reshape(*batch, -1) for array in arrays], axis=-1)


STATISTICS = ("mean_field", "regional", "transition", "contribution")
