"""What a simulation keeps of each step: the regional moments, and the theory's terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel
from stt_core.toolkit.distributions import Array, OverPatches, WeightedPatches
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.results import compute_terms, list_terms, term_coordinates
from stt_methods.landscapes.neighbourhoods import with_inputs_for
from stt_methods.landscapes.region import Region
from stt_methods.landscapes.stepping import States

_AT_ONCE = 2**16  # Patches times steps, whose terms are worked out together.


@attrs.define(eq=False)
class History:
    """Rows that grow by one at each step.

    Attributes:
        model: What one patch obeys. A quantity that has a neighbourhood is one of its inputs.
        names: The states, then the other inputs that differ among patches or among years.
        spatial: Those of them that differ among patches.
        highest: For each state that is a proportion, its highest value in any patch so far.
    """

    region: Region
    model: LocalModel
    names: list[str]
    spatial: list[str]
    has_terms: bool
    rows: dict[str, list[Any]] = attrs.field(factory=dict)
    notes: list[str] = attrs.field(factory=list)
    highest: dict[str, float] = attrs.field(factory=dict)
    _blocks: list[Array] = attrs.field(factory=list)
    _of_maps: dict[tuple[str, Any], tuple[float, float]] = attrs.field(factory=dict)
    _waiting: list[Values] = attrs.field(factory=list)

    @classmethod
    def begin(cls, region: Region, has_terms: bool) -> History:
        """Start an empty history."""
        felt = region.stepper.neighbourhoods
        model = with_inputs_for(region.model, felt)
        varying = [*region.mapped, *region.variation.names, *(n for n in felt if n in model.inputs)]
        names = list(dict.fromkeys([*model.states, *varying]))
        spatial = [name for name in names if region.over.get(name) != "years"]
        surveyed = (name for name in model.states if name in region.variation.names)
        highest = dict.fromkeys(filter(region.variation.is_proportion, surveyed), 0.0)
        return cls(region, model, names, spatial, has_terms, highest=highest)

    def overflows(self) -> list[str]:
        """Warn of each proportion that has passed 1."""
        return [
            f"{name} is a proportion, but reached {value:.3g} in some patch. Dispersers settle by "
            "a fixed attractiveness, however full a patch is. Use a retention of 1, or the "
            "regional model's default closure."
            for name, value in self.highest.items()
            if value > 1 + 1e-9
        ]

    def with_neighbourhoods(self, values: Values, time: float) -> Values:
        """Add the quantities that each patch feels from those around it."""
        stepper = self.region.stepper
        if not stepper.neighbourhoods:
            return dict(values)
        complete = stepper.complete(values, time)
        return {**values, **{name: complete[name] for name in stepper.neighbourhoods}}

    def _append(self, name: str, row: Any) -> None:
        self.rows.setdefault(name, []).append(row)

    def add_mean_field(self, densities: States) -> None:
        """Note where the mean-field model is."""
        self._append("mean_field_density", np.concatenate(list(densities.values())))

    def add(self, values: Values, time: float) -> None:
        """Note a whole step."""
        values = self.with_neighbourhoods(values, time)
        self.add_block(values, time, slice(None), None)
        self.end_step(values, time)

    def add_block(
        self, values: Values, time: float, block: slice, outputs: Sequence[States] | None
    ) -> None:
        """Note some of a step's patches. ``outputs`` are the parts of their outputs, if known.

        Here and in ``end_step``, the values must have any neighbourhoods among them.
        """
        self.highest = {name: max(old, values[name].max()) for name, old in self.highest.items()}
        states = self.model.states
        areas = self.region.areas
        weights = None if areas is None else areas[block]
        count = len(values[states[0]])
        total = count if weights is None else weights.sum()

        def mean(array: Array) -> float:
            if not np.ndim(array):
                return float(array)
            return float((array.sum() if weights is None else array @ weights) / total)

        def moments(name: str) -> tuple[float, float]:
            centre = mean(values[name])
            if name not in self.spatial:
                return centre, 0.0
            gaps = values[name] - centre
            return centre, float(gaps @ (gaps if weights is None else gaps * weights) / total)

        for name in self.region.mapped.keys() - states:  # A map is the same at every step.
            if (name, block.start) not in self._of_maps:
                self._of_maps[name, block.start] = moments(name)
        each = (self._of_maps.get((name, block.start)) or moments(name) for name in self.names)
        means, variances = zip(*each, strict=True)
        parts = outputs or [self.region.stepper.outputs(values, time)]
        regional = [sum(mean(part[name]) for part in parts if name in part) for name in states]
        self._blocks.append(np.array([total, *means, *variances, *regional]))

    def end_step(self, values: Values, time: float) -> None:
        """Put a step's blocks together."""
        count = len(self.names)
        stepper = self.region.stepper
        sizes, means, variances, outputs = np.split(
            np.array(self._blocks), [1, 1 + count, 1 + 2 * count], 1
        )
        shares = sizes[:, 0] / sizes.sum()
        self._blocks = []
        mean = shares @ means
        self._append("mean", mean)
        self._append("variance", shares @ (variances + (means - mean) ** 2))
        self._append("regional", shares @ outputs)
        centre = {**values, **dict(zip(self.names, mean, strict=True))}
        self._append("mean_field", list(stepper.outputs(centre, time).values()))
        if self.has_terms:
            self._waiting.append({**values, "t": time} if stepper.has_clock else values)
            if len(self._waiting) * self.region.count >= _AT_ONCE or len(self._waiting) >= 32:
                self._add_terms()

    def _add_terms(self) -> None:
        model = self.model
        steps = len(self._waiting)
        count = self.region.count
        wanted = dict.fromkeys([*model.inputs, *self.spatial])
        values = {name: np.array([step[name] for step in self._waiting]) for name in wanted}
        weights = (np.ones(count) if self.region.areas is None else self.region.areas) / count
        patches = WeightedPatches({name: values[name] for name in self.spatial}, weights)
        self._waiting = []
        means = {**values, **{name: patches.mean_of(name) for name in self.spatial}}
        gaps = np.zeros((steps, len(self.names), count))
        for name in self.spatial:
            gaps[:, self.names.index(name)] = values[name] - means[name][:, None]
        self._append("covariance", gaps * weights @ gaps.mT)
        try:
            terms = compute_terms(model, patches, [OverPatches()], means, (steps,)).contribution[0]
        except InputError as error:
            terms = np.full(
                (len(list_terms(model, self.spatial)), len(model.states), steps), np.nan
            )
            self.notes[:] = [f"The terms are left empty at some times. {error}"]
        self._append("contribution", np.moveaxis(terms, -1, 0))

    def dataset(self, times: Array) -> xr.Dataset:
        """Label the whole history."""
        if self._waiting:
            self._add_terms()
        model = self.model
        by_state = ("time", "state")
        by_variable = ("time", "variable")
        rows = {name: np.array(self.rows[name]) for name in ("mean", "mean_field", "regional")}
        names = np.array(self.names, dtype=str)
        dataset = xr.Dataset(
            {
                "density": (by_state, rows["mean"][:, : len(model.states)]),
                "mean_field_density": (by_state, np.array(self.rows["mean_field_density"])),
                "mean_field": (by_state, rows["mean_field"]),
                "regional": (by_state, rows["regional"]),
                "transition": (by_state, rows["regional"] - rows["mean_field"]),
                "mean": (by_variable, rows["mean"]),
                "variance": (by_variable, np.array(self.rows["variance"])),
            },
            coords={"time": times, "variable": names, "state": np.array(model.states, dtype=str)},
        )
        if not self.has_terms:
            return dataset
        return dataset.assign(
            contribution=(("time", "term", "state"), np.concatenate(self.rows["contribution"])),
            covariance=((*by_variable, "other_variable"), np.concatenate(self.rows["covariance"])),
        ).assign_coords(
            other_variable=names, **term_coordinates(model, list_terms(model, self.spatial))
        )
