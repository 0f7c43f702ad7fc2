"""A study's estimates at every value of its sweep.

Each value means what the same study with that value means. Most values can share one ``Estimates``,
as arrays. The sweep is cut into more pieces where a step must be run again for each value, and
around any value that the model or the variation cannot take.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.sweeps import Sweep
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.names import Quantity
from stt_core.numerics.progress import progress_bar, progress_shown
from stt_core.study.estimates import Estimates, assemble, model_for, run_steps, swept_by
from stt_core.study.parameters import SharedParameter, with_ordinary_names
from stt_core.study.specification import Study
from stt_core.study.stacking import Place
from stt_core.study.steps import FittedStep
from stt_core.study.sweep_names import settings_of

__all__ = ["Place", "blocks", "halves", "size_of", "within"]


def _lengths(place: Place) -> dict[str, int]:
    return {dim: part.stop - part.start for dim, part in place.items() if isinstance(part, slice)}


def size_of(place: Place) -> int:
    """Count the values in a place."""
    return math.prod(_lengths(place).values())


def halves(place: Place) -> tuple[Place, Place]:
    """Cut a block in two, along its longest side."""
    lengths = _lengths(place)
    dim = max(lengths, key=lengths.__getitem__)
    side = place[dim]
    assert isinstance(side, slice)
    middle = (side.start + side.stop) // 2
    return {**place, dim: slice(side.start, middle)}, {**place, dim: slice(middle, side.stop)}


def blocks(place: Place, most: float) -> Iterator[Place]:
    """Halve a place until no block has more than ``most`` values."""
    if size_of(place) <= max(most, 1):
        yield place
        return
    for half in halves(place):
        yield from blocks(half, most)


def within(outer: Place, inner: Place, sizes: Mapping[str, int]) -> Place:
    """Locate in the whole grid a place that is counted from the corner of ``outer``.

    Either may leave out a dimension, and then covers all of it.
    """
    place: dict[str, int | slice] = {}
    for dim, size in sizes.items():
        side = outer.get(dim, slice(0, size))
        part = inner.get(dim)
        if part is None or not isinstance(side, slice):
            place[dim] = side
        elif isinstance(part, slice):
            place[dim] = slice(side.start + part.start, side.start + part.stop)
        else:
            place[dim] = side.start + part
    return place


class Piece(NamedTuple):
    """Some of a sweep's values, and the estimates for them."""

    place: Place
    estimates: Estimates


class Refusal(NamedTuple):
    """Why there is no answer at some place in a sweep."""

    place: Place
    reason: str


@attrs.frozen(eq=False)
class SweptEstimates:
    """The pieces of one group's sweep. With no sweep, there is one piece.

    Attributes:
        grid: The labels of the whole sweep.
        moved: The quantities that each swept name stands for.
        refitted: The dimensions along which steps were run again.
    """

    study: Study
    grid: Sweep
    pieces: Sequence[Piece]
    refusals: Sequence[Refusal] = ()
    moved: Mapping[str, Sequence[Quantity]] = attrs.field(factory=dict)
    refitted: Sequence[str] = ()

    @classmethod
    def of(cls, study: Study) -> SweptEstimates:
        """Run the steps, and put in each value of the sweep."""
        sweeps_only_questions = study.sweep.keys() <= study.swept_keys.keys()
        if sweeps_only_questions:
            estimates = Estimates.of(study)
            return cls(study, estimates.grid, [Piece({}, estimates)])
        expanded = with_ordinary_names(study)
        if study.model:
            swept_by(study, ())  # Refuse a wrong name before any work.
        steps = run_steps(expanded)
        cutter = _Cutter(expanded, steps, swept_by(study, steps))
        outcomes = list(cutter.pieces())
        pieces = [outcome for outcome in outcomes if isinstance(outcome, Piece)]
        refusals = [outcome for outcome in outcomes if isinstance(outcome, Refusal)]
        if not pieces:
            raise InputError(refusals[0].reason)
        grid = _whole_grid(study, pieces[0].estimates.grid)
        refitted = [study.dimensions[name] for name in cutter.refitted]
        return cls(study, grid, pieces, refusals, cutter.moved, refitted)

    @property
    def first(self) -> Estimates:
        """The estimates of the first piece."""
        return self.pieces[0].estimates

    def sharing(self, parameters: Mapping[str, SharedParameter]) -> SweptEstimates:
        """Add the parameters that a question has fitted among the groups."""
        pieces = []
        for place, estimates in self.pieces:
            outside = attrs.evolve(estimates.outside, shared=parameters)
            pieces.append(Piece(place, attrs.evolve(estimates, outside=outside)))
        return attrs.evolve(self, pieces=pieces)


def _whole_grid(study: Study, part: Sweep) -> Sweep:
    coords = {dim: xr.Variable(dim, study.sweep[name]) for name, dim in study.dimensions.items()}
    sizes = {dim: len(values) for dim, values in coords.items()}
    for dim, size in zip(part.dims, part.shape, strict=True):
        sizes.setdefault(dim, size)
    return attrs.evolve(
        part, dims=tuple(sizes), shape=tuple(sizes.values()), coords=part.coords | coords
    )


@attrs.frozen(eq=False)
class _Cutter:
    """Cuts a sweep into pieces. ``steps`` were run on the study as it was written."""

    study: Study
    steps: Sequence[FittedStep]
    moved: Mapping[str, Sequence[Quantity]]

    @property
    def refitted(self) -> list[str]:
        """The swept names that some step's finding depends on."""
        used = {name for step in self.steps for name in (*_held_by(step), *_used_by(step))}
        return [name for name in self.moved if used.intersection(self._parameters(name))]

    @property
    def _one_at_a_time(self) -> list[str]:
        """The swept names whose values cannot go in as one array.

        A refitted name needs a fit for each value. And a part of the variation that has a formula,
        such as a variance of ``"sd^2"``, takes only single numbers for its other settings.
        """
        if self.study.variation:
            parts = self.study.variation.independent_parts()
        else:
            parts = []
        single = {quantity for part in parts if part.parameters for quantity in settings_of(part)}
        refitted = self.refitted
        return [
            name for name in self.moved if name in refitted or single.intersection(self.moved[name])
        ]

    def _parameters(self, name: str) -> list[str]:
        return [moved.inputs[0] for moved in self.moved[name] if moved.kind == "parameter"]

    def pieces(self) -> Iterator[Piece | Refusal]:
        """Give each piece, or the reason why it has no estimates."""
        dimensions = self.study.dimensions
        sizes = {dimensions[name]: len(self.study.sweep[name]) for name in self.moved}
        single = [dimensions[name] for name in self._one_at_a_time]
        whole: Place = {dim: slice(0, size) for dim, size in sizes.items()}
        shape = [sizes[dim] for dim in single]
        with progress_bar("Estimating at each value", math.prod(shape)) as advance:
            for position in np.ndindex(*shape):
                place = {**whole, **dict(zip(single, position, strict=True))}
                try:
                    steps = self._steps_at(self._study_at(place))
                except InputError as error:
                    yield Refusal(place, str(error))
                else:
                    yield from self._assembled(place, steps)
                advance()

    def _study_at(self, place: Place) -> Study:
        sweep = dict(self.study.sweep)
        values: dict[Quantity, float | xr.DataArray] = {}
        for name, quantities in self.moved.items():
            dim = self.study.dimensions[name]
            part = self.study.sweep[name][place[dim]]
            if np.ndim(part):
                sweep[name] = part
                values |= dict.fromkeys(quantities, xr.DataArray(part, {dim: part}))
            else:
                del sweep[name]
                values |= dict.fromkeys(quantities, float(part))
        return attrs.evolve(self.study, sweep=sweep, swept_values=values)

    def _steps_at(self, study: Study) -> list[FittedStep]:
        """Run again each step that rests on a swept value, or on a fit that does."""
        values = study.single_swept_parameters
        done: list[FittedStep] = []
        has_refit = False
        for fitted in self.steps:
            step = fitted.step
            held = {name: values[name] for name in _held_by(fitted) if name in values}
            used = _used_by(fitted)
            follows_refit = has_refit and (step.staged or used)
            if not (held or follows_refit or values.keys() & used):
                done.append(fitted)
                continue
            if held:
                estimator = step.estimator.with_fixed(held)
                if estimator:
                    step = attrs.evolve(step, estimator=estimator)
            quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
            with quiet, progress_shown(False):
                done.append(FittedStep.run(step, model_for(study, step, done), fitted.table))
            has_refit = has_refit or fitted.is_fit
        return done

    def _assembled(self, place: Place, steps: Sequence[FittedStep]) -> Iterator[Piece | Refusal]:
        """Put in these values. If that is refused, find those at fault by halving."""
        try:
            estimates = assemble(self._study_at(place), steps)
        except InputError as error:
            reason = str(error)
        else:
            yield Piece(place, estimates)
            return
        if size_of(place) == 1:
            yield Refusal(place, reason)
            return
        for half in halves(place):
            yield from self._assembled(half, steps)


def _held_by(fitted: FittedStep) -> list[str]:
    """Name the parameters that a fit holds fixed, if it can hold them at other values."""
    can_refit = fitted.is_fit and fitted.step.estimator.with_fixed({}) is not None
    if can_refit:
        return list(fitted.declared.fixed)
    return []


def _used_by(fitted: FittedStep) -> list[str]:
    """Name the parameters of the study's model whose values a step used."""
    if fitted.model is None or fitted.step.staged:
        return []
    return list(fitted.step.estimator.parameters_used(fitted.model))
