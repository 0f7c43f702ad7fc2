"""A study's estimates at every value of its sweep.

The runner starts each group with ``SweptEstimates.of``. With no sweep, that just holds the one
``Estimates`` that ``estimate_study`` makes.

Each value means what the same study with that value means. Most values can share one ``Estimates``,
as arrays. The sweep is cut into more pieces where a step must be run again for each value, and
around any value that the model or the variation cannot take.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.sweeps import Sweep
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.names import Quantity
from stt_core.numerics.progress import progress_bar, progress_shown
from stt_core.study.assembly import model_for_step, run_steps
from stt_core.study.estimates import Estimates, assemble, estimate_study, with_shared_parameters
from stt_core.study.grid import Place, count_values, halve, sizes_of
from stt_core.study.parameters import SharedParameter, with_ordinary_names
from stt_core.study.specification import Study
from stt_core.study.steps import FittedStep
from stt_core.study.sweep_names import resolve_swept_names, settings_of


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
        study: The study as it was written.
        grid: The labels of the whole sweep.
        pieces: The places that have estimates.
        refusals: The places that have none.
        moved: The quantities that each swept name stands for.
        refitted_dims: The dimensions along which steps were run again.
    """

    study: Study
    grid: Sweep
    pieces: Sequence[Piece]
    refusals: Sequence[Refusal] = ()
    moved: Mapping[str, Sequence[Quantity]] = attrs.field(factory=dict)
    refitted_dims: Sequence[str] = ()

    @classmethod
    def of(cls, study: Study) -> SweptEstimates:
        """Run the steps, and put in each value of the sweep."""
        sweeps_any_number = any(name not in study.swept_keys for name in study.sweep)
        if not sweeps_any_number:  # A question's keys do not change the estimates.
            estimates = estimate_study(study)
            return cls(study, estimates.grid, [Piece({}, estimates)])

        expanded = with_ordinary_names(study)
        if study.model:
            resolve_swept_names(study, ())  # Refuse a wrong name before any work.
        steps = run_steps(expanded)
        cutter = _SweepCutter(expanded, steps, resolve_swept_names(study, steps))
        outcomes = list(cutter.cut())
        pieces = [outcome for outcome in outcomes if isinstance(outcome, Piece)]
        refusals = [outcome for outcome in outcomes if isinstance(outcome, Refusal)]
        if not pieces:
            raise InputError(refusals[0].reason)
        grid = _whole_grid(study, pieces[0].estimates.grid)
        refitted_dims = [study.dimensions[name] for name in cutter.refitted_names]
        return cls(study, grid, pieces, refusals, cutter.moved, refitted_dims)

    @property
    def first(self) -> Estimates:
        """The estimates of the first piece."""
        return self.pieces[0].estimates

    def sharing(self, parameters: Mapping[str, SharedParameter]) -> SweptEstimates:
        """Add to every piece the parameters that a question has fitted among the groups."""
        pieces = [
            Piece(piece.place, with_shared_parameters(piece.estimates, parameters))
            for piece in self.pieces
        ]
        return attrs.evolve(self, pieces=pieces)

    def withholding_warnings(self) -> AbstractContextManager[Any]:
        """Silence the warnings of a sweep's pieces. They are issued once, when those are joined."""
        if self.grid.dims:
            return warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
        return nullcontext()


def _whole_grid(study: Study, piece_grid: Sweep) -> Sweep:
    """Widen one piece's grid to all the study's swept values. Any other arrays' dimensions stay."""
    coords = {dim: xr.Variable(dim, study.sweep[name]) for name, dim in study.dimensions.items()}
    sizes = {dim: len(values) for dim, values in coords.items()}
    for dim, size in sizes_of(piece_grid).items():
        sizes.setdefault(dim, size)
    return attrs.evolve(
        piece_grid,
        dims=tuple(sizes),
        shape=tuple(sizes.values()),
        coords=piece_grid.coords | coords,
    )


@attrs.frozen(eq=False)
class _SweepCutter:
    """Cuts a sweep into pieces, each of which can have one ``Estimates``.

    Attributes:
        steps: As they were run on the study's own values, before any was swept.
        moved: The quantities that each swept name stands for.
    """

    study: Study
    steps: Sequence[FittedStep]
    moved: Mapping[str, Sequence[Quantity]]

    def cut(self) -> Iterator[Piece | Refusal]:
        """Yield each piece, or the reason why it has no estimates."""
        dimensions = self.study.dimensions
        sizes = {dimensions[name]: len(self.study.sweep[name]) for name in self.moved}
        whole_grid: Place = {dim: slice(0, size) for dim, size in sizes.items()}
        single_dims = [dimensions[name] for name in self._names_taken_singly]
        shape = [sizes[dim] for dim in single_dims]
        with progress_bar("Estimating at each value", math.prod(shape)) as advance:
            for position in np.ndindex(*shape):
                single_values = dict(zip(single_dims, position, strict=True))
                place = {**whole_grid, **single_values}
                try:
                    steps = self._rerun_steps(self._study_at(place))
                except InputError as error:
                    yield Refusal(place, str(error))
                else:
                    yield from self._assemble_at(place, steps)
                advance()

    @property
    def refitted_names(self) -> list[str]:
        """The swept names that some step's finding depends on."""
        needed: set[str] = set()
        for fitted in self.steps:
            needed.update(_parameters_held(fitted), _parameters_used(fitted))
        return [
            name
            for name, quantities in self.moved.items()
            if needed.intersection(parameters_among(quantities))
        ]

    @property
    def _names_taken_singly(self) -> list[str]:
        """The swept names whose values cannot go in as one array.

        A refitted name needs a fit for each value. And a part of the variation that has a formula,
        such as a variance of ``"sd^2"``, takes only single numbers for its other settings.
        """
        beside_formulas: set[Quantity] = set()
        if self.study.variation:
            for part in self.study.variation.independent_parts():
                if part.parameters:
                    beside_formulas.update(settings_of(part))
        refitted = self.refitted_names
        return [
            name
            for name, quantities in self.moved.items()
            if name in refitted or beside_formulas.intersection(quantities)
        ]

    def _study_at(self, place: Place) -> Study:
        """Return the study with the values at one place. It sweeps only those that are several."""
        sweep = dict(self.study.sweep)
        swept_values: dict[Quantity, float | xr.DataArray] = {}
        for name, quantities in self.moved.items():
            dim = self.study.dimensions[name]
            values = self.study.sweep[name][place[dim]]
            if np.ndim(values):
                sweep[name] = values
                swept_values |= dict.fromkeys(quantities, xr.DataArray(values, {dim: values}))
            else:
                del sweep[name]
                swept_values |= dict.fromkeys(quantities, float(values))
        return attrs.evolve(self.study, sweep=sweep, swept_values=swept_values)

    def _rerun_steps(self, study: Study) -> list[FittedStep]:
        """Run again each step that rests on a swept value, or on a fit that does."""
        values = study.single_swept_parameters
        steps: list[FittedStep] = []
        has_refitted = False
        for fitted in self.steps:
            step = fitted.step
            held = {name: values[name] for name in _parameters_held(fitted) if name in values}
            used = _parameters_used(fitted)
            uses_swept_value = any(name in values for name in used)
            follows_refit = has_refitted and (step.staged or used)
            if not (held or uses_swept_value or follows_refit):
                steps.append(fitted)
                continue
            if held:
                estimator = step.estimator.with_fixed(held)
                if estimator:
                    step = attrs.evolve(step, estimator=estimator)
            quiet = warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning)
            with quiet, progress_shown(False):
                model = model_for_step(study, step, steps)
                steps.append(FittedStep.run(step, model, fitted.table_number))
            if fitted.is_fit:
                has_refitted = True
        return steps

    def _assemble_at(self, place: Place, steps: Sequence[FittedStep]) -> list[Piece | Refusal]:
        """Put in the values at one place. If that is refused, find those at fault by halving."""
        try:
            return [Piece(place, assemble(self._study_at(place), steps))]
        except InputError as error:
            if count_values(place) == 1:
                return [Refusal(place, str(error))]
        first_half, second_half = halve(place)
        return self._assemble_at(first_half, steps) + self._assemble_at(second_half, steps)


def parameters_among(quantities: Sequence[Quantity]) -> list[str]:
    """Name those of some quantities that are parameters, and not numbers of the variation."""
    return [quantity.inputs[0] for quantity in quantities if quantity.kind == "parameter"]


def _parameters_held(fitted: FittedStep) -> list[str]:
    """Name the parameters that a fit holds fixed, if it can hold them at other values."""
    can_refit = fitted.is_fit and fitted.step.estimator.with_fixed({}) is not None
    if can_refit:
        return list(fitted.declared.fixed)
    return []


def _parameters_used(fitted: FittedStep) -> list[str]:
    """Name the parameters of the study's model whose values a step used."""
    if fitted.model is None or fitted.step.staged:
        return []
    return list(fitted.step.estimator.parameters_used(fitted.model))
