"""A regional model behind the CSDMS Basic Model Interface. It needs the ``bmi`` extra."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NoReturn

import attrs
import numpy as np
from bmipy import Bmi

from stt_core.averaging.decomposition import choose_averagers
from stt_core.averaging.terms import list_terms, means_of, split
from stt_core.dynamics.regional import RegionalModel
from stt_core.dynamics.trajectories import advance, check_steps
from stt_core.errors import InputError, unknown_name
from stt_core.quantities import Array
from stt_core.variation import pointwise


def _scalar_has_none(*_arguments: Any, **_options: Any) -> NoReturn:
    raise NotImplementedError("Every variable is a scalar, and a scalar grid has no geometry.")


class RegionalBmi(Bmi):  # type: ignore[misc, unused-ignore]
    """A host sets ``X__mean`` and ``X__variance``, steps, and reads the terms. All are scalars.

    A state's variance follows its mean by the closure. Setting the variance moves the closure's
    curve through the new value. ``units`` gives UDUNITS names for ``time`` and for any input;
    the rest are reported as ``1``. For a registered system, see ``stt_registry.bmi.SystemBmi``.
    """

    def __init__(
        self,
        regional: RegionalModel | None = None,
        *,
        method: str | None = None,
        time_step: float = 1.0,
        end_time: float = 100.0,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._given, self._method = regional, method
        self._time_step, self._end_time, self._declared = time_step, end_time, dict(units or {})

    def initialize(self, config_file: str = "") -> None:
        if self._given is None:
            raise InputError("Give RegionalBmi a regional model, or use SystemBmi with a file.")
        self._regional, model = self._given, self._given.model
        check_steps(1, self._time_step, model.time == "discrete")
        self._function, self._time = self._regional.function(self._method), 0.0
        variation = self._regional.variation
        means = {name: float(variation.mean_of(name)) for name in variation.names}
        self._means = {**means, **dict(zip(model.states, self._regional.observed, strict=True))}
        self._values: dict[str, Array] = {}
        self._published: dict[str, float] = {}
        self._units: dict[str, str] = {}
        self._publish()

    def _publish(self) -> None:
        """Work out the variances and terms at the present means."""
        model, method = self._regional.model, self._function.method
        variation = self._regional.variation_at(self._means)
        averagers = choose_averagers("exact" if method == "exact" else "quadratic", variation, 0)
        found = split(
            model, variation, averagers, means_of(model, variation, model.values | self._means)
        )
        contribution = found.contribution[0] * (method != "mean-field")

        def publish(name: str, value: Any, units: str) -> None:
            self._values.setdefault(name, np.empty(1))[0] = self._published[name] = float(value)
            self._units[name] = units or "1"

        for name, mean in self._means.items():
            units = self._declared.get(name, "")
            publish(f"{name}__mean", mean, units)
            if name in variation.names:
                publish(
                    f"{name}__variance",
                    variation.covariance_of(name, name),
                    units and f"({units})^2",
                )
        for at, state in enumerate(model.states):
            units = self._declared.get(state, "1")
            if model.time == "continuous" and "time" in self._declared:
                units = f"({units})/({self._declared['time']})"
            publish(f"{state}__mean_field", found.mean_field[at], units)
            publish(f"{state}__transition", contribution[:, at].sum(), units)
            for term, value in zip(
                list_terms(model, variation.names), contribution[:, at], strict=True
            ):
                publish(f"{state}__" + "_".join(re.findall(r"\w+", term.name)), value, units)

    def _absorb(self) -> None:
        """Take in whatever the host has changed, by ``set_value`` or through a pointer."""
        inputs = {name: float(self._values[name][0]) for name in self.get_input_var_names()}
        changed = {name: value for name, value in inputs.items() if value != self._published[name]}
        if not changed:
            return
        regional = self._regional
        means = {name: inputs[f"{name}__mean"] for name in self._means}
        moved = [
            name
            for name in regional.variation.names
            if f"{name}__variance" in changed
            or (f"{name}__mean" in changed and name not in regional.closures)
        ]
        before = (self._regional, self._function, self._means)
        try:
            for name, value in changed.items():
                signed = name.endswith("mean") and name[:-6] not in regional.model.states
                if not math.isfinite(value) or (value < 0 and not signed):
                    raise InputError(f"{name} cannot be set to {value:g}.")
            if moved:
                variation = pointwise.moved(
                    regional.variation,
                    {n: means[n] for n in moved},
                    {n: inputs[f"{n}__variance"] for n in moved},
                )
                self._regional = attrs.evolve(regional, variation=variation)
                self._function = self._regional.function(self._method)
            self._means = means
            self._publish()
        except InputError:
            self._regional, self._function, self._means = before
            self._publish()
            raise

    def update(self) -> None:
        self.update_until(self._time + self._time_step)

    def update_until(self, time: float) -> None:
        self._absorb()
        model, span = self._regional.model, time - self._time
        if span < 0 or (model.time == "discrete" and abs(span - round(span)) > 1e-9):
            raise InputError(f"Cannot step from time {self._time:g} to {time:g}.")
        if span == 0:
            return
        times = np.arange(round(span) + 1.0) if model.time == "discrete" else np.array([0.0, span])
        end = advance(self._function, np.array([self._means[n] for n in model.states]), times)[
            :, -1
        ]
        if not np.all((end >= 0) & (end < np.inf)):
            raise InputError(f"The {self._function.method} model goes negative or diverges.")
        self._means, self._time = {**self._means, **dict(zip(model.states, end, strict=True))}, time
        self._publish()

    def finalize(self) -> None:
        self._values = {}

    def get_component_name(self) -> str:
        return f"scale-transition {self._regional.model.name}".strip()

    def get_input_var_names(self) -> tuple[str, ...]:  # type: ignore[override, unused-ignore]
        return tuple(name for name in self._values if name.endswith(("__mean", "__variance")))

    def get_output_var_names(self) -> tuple[str, ...]:  # type: ignore[override, unused-ignore]
        return tuple(self._values)

    def get_input_item_count(self) -> int:
        return len(self.get_input_var_names())

    def get_output_item_count(self) -> int:
        return len(self._values)

    def get_value_ptr(self, name: str) -> Array:
        if name not in self._values:
            raise unknown_name("BMI variable", name, self._values)
        return self._values[name]

    def get_value(self, name: str, dest: Array) -> Array:
        self._absorb()
        dest[:] = self.get_value_ptr(name)
        return dest

    def get_value_at_indices(self, name: str, dest: Array, inds: Any) -> Array:
        dest[:] = self.get_value(name, np.empty(1))[inds]
        return dest

    def set_value(self, name: str, src: Array) -> None:
        self.set_value_at_indices(name, slice(None), src)

    def set_value_at_indices(self, name: str, inds: Any, src: Array) -> None:
        if name not in self.get_input_var_names():
            raise unknown_name("BMI input", name, self.get_input_var_names())
        self._values[name][inds] = src
        self._absorb()

    def get_var_units(self, name: str) -> str:
        self.get_value_ptr(name)
        return self._units[name]

    def get_var_type(self, name: str) -> str:
        return self.get_value_ptr(name).dtype.name

    def get_var_itemsize(self, name: str) -> int:
        return self.get_value_ptr(name).itemsize

    def get_var_nbytes(self, name: str) -> int:
        return self.get_value_ptr(name).nbytes

    def get_var_grid(self, name: str) -> int:
        return 0

    def get_var_location(self, name: str) -> str:
        return "node"

    def get_current_time(self) -> float:
        return float(self._time)

    def get_start_time(self) -> float:
        return 0.0

    def get_end_time(self) -> float:
        return float(self._end_time)

    def get_time_step(self) -> float:
        return float(self._time_step)

    def get_time_units(self) -> str:
        return self._declared.get("time", "1")

    def get_grid_type(self, grid: int) -> str:
        return "scalar"

    def get_grid_rank(self, grid: int) -> int:
        return 0

    def get_grid_size(self, grid: int) -> int:
        return 1

    def get_grid_node_count(self, grid: int) -> int:
        return 1

    get_grid_shape = get_grid_spacing = get_grid_origin = _scalar_has_none
    get_grid_x = get_grid_y = get_grid_z = _scalar_has_none
    get_grid_edge_count = get_grid_face_count = get_grid_nodes_per_face = _scalar_has_none
    get_grid_edge_nodes = get_grid_face_edges = get_grid_face_nodes = _scalar_has_none
