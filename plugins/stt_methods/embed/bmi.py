"""A regional model behind the CSDMS Basic Model Interface. It needs the ``bmi`` extra."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import attrs
import numpy as np
from bmipy import Bmi

from stt_core import InputError
from stt_core.toolkit import Array, choose_averagers, list_terms, means_of, split, unknown_name
from stt_core.toolkit import moved as moved_to
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.trajectories import advance
from stt_methods.embed.units import host_factors
from stt_methods.landscapes.limits import check_steps


def _scalar_has_none(*_arguments: Any, **_options: Any) -> NoReturn:
    raise NotImplementedError("Every variable is a scalar, and a scalar grid has no geometry.")


class _Cell(np.ndarray):  # type: ignore[type-arg, unused-ignore]
    """A variable's one number, which reports an assignment at once."""

    on_write: Callable[[], None] | None = None

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value)
        if self.on_write:
            self.on_write()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return self if array is self else np.asarray(array)[()]


class RegionalBmi(Bmi):  # type: ignore[misc, unused-ignore]
    """A host sets ``X__mean`` and ``X__variance``, steps, and reads the terms. All are scalars.

    A state's variance follows its mean by the closure. Setting the variance moves the closure's
    curve through it, at the mean that the next step starts from. ``units`` gives the host's UDUNITS
    names for ``time`` and for any input, and values and times are converted to them; the rest
    are reported as ``1``. For a registered system, see ``stt_registry.bmi.SystemBmi``.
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
        self._regional.require_simple_closure("BMI")
        self._factors = host_factors(model, self._declared)
        step = self._time_step / self._factors.get("time", 1.0)
        check_steps(1, 1.0 if math.isclose(step, 1) else step, model.time == "discrete")
        self._function, self._time = self._regional.function(self._method), 0.0
        variation = self._regional.variation
        means = {name: float(variation.mean_of(name)) for name in variation.names}
        self._means = {**means, **dict(zip(model.states, self._regional.observed, strict=True))}
        self._values: dict[str, _Cell] = {}
        self._published: dict[str, float] = {}
        self._units: dict[str, str] = {}
        self._begin_step()

    def _begin_step(self) -> None:
        """What the host sets is always applied to this state, so the order does not matter."""
        self._before = self._regional, self._means
        self._set: dict[str, float] = {}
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
        for name, mean in self._means.items():
            units, factor = self._declared.get(name, ""), self._factors.get(name, 1.0)
            self._show(f"{name}__mean", mean * factor, units)
            if name in variation.names:
                variance = variation.covariance_of(name, name) * factor**2
                self._show(f"{name}__variance", variance, units and f"({units})^2")
        for at, state in enumerate(model.states):
            units, factor = self._declared.get(state, "1"), self._factors.get(state, 1.0)
            if model.time == "continuous" and "time" in self._declared:
                units = f"({units})/({self._declared['time']})"
                factor /= self._factors["time"]
            self._show(f"{state}__mean_field", found.mean_field[at] * factor, units)
            self._show(f"{state}__transition", contribution[:, at].sum() * factor, units)
            terms = zip(list_terms(model, variation.names), contribution[:, at], strict=True)
            for term, value in terms:
                name = "_".join(re.findall(r"\w+", term.name))
                self._show(f"{state}__{name}", value * factor, units)

    def _show(self, name: str, value: Any, units: str) -> None:
        if name not in self._values:
            self._values[name] = _Cell(1)
            self._values[name].on_write = partial(self._absorb, name)
        self._published[name], self._units[name] = float(value), units or "1"
        self._values[name].fill(value)

    def _absorb(self, assigned: str | None = None) -> None:
        """Take in what the host has written, also straight into memory. Undo what is refused."""
        written = {
            name: float(cell[0])
            for name, cell in self._values.items()
            if name == assigned or cell[0] != self._published[name]
        }
        if not written:
            return
        state = self._regional, self._function, self._means
        try:
            for name, value in written.items():
                self._check(name, value)
            self._apply(self._set | written)
            self._set |= written
        except InputError:
            self._regional, self._function, self._means = state
            self._publish()
            raise

    def _check(self, name: str, value: float) -> None:
        if name not in self.get_input_var_names():
            raise unknown_name("BMI input", name, self.get_input_var_names())
        stem, _, kind = name.rpartition("__")
        is_signed = kind == "mean" and stem not in self._regional.model.states
        if not math.isfinite(value) or (value < 0 and not is_signed):
            raise InputError(f"{name} cannot be set to {value:g}.")

    def _apply(self, given: Mapping[str, float]) -> None:
        regional, means = self._before[0], dict(self._before[1])
        variances = {}
        for name in means:
            factor = self._factors.get(name, 1.0)
            if f"{name}__mean" in given:
                means[name] = given[f"{name}__mean"] / factor
                if name in regional.variation.names and name not in regional.closures:
                    variances[name] = float(regional.variation.covariance_of(name, name))
            if f"{name}__variance" in given:
                variances[name] = given[f"{name}__variance"] / factor**2
        if variances:
            moved = moved_to(regional.variation, {n: means[n] for n in variances}, variances)
            regional = attrs.evolve(regional, variation=moved)
        if regional is not self._regional:
            self._regional, self._function = regional, regional.function(self._method)
        self._means = means
        self._publish()

    def update(self) -> None:
        self.update_until(self._time + self._time_step)

    def update_until(self, time: float) -> None:
        self._absorb()
        # Three steps of 0.1 overshoot 0.3, by rounding.
        if math.isclose(time, self._time, rel_tol=1e-12, abs_tol=1e-9 * self._time_step):
            self._time = time
            return
        model, span = self._regional.model, (time - self._time) / self._factors.get("time", 1.0)
        is_discrete = model.time == "discrete"
        if not 0 < span < math.inf or (is_discrete and abs(span - round(span)) > 1e-9):
            raise InputError(f"Cannot step from time {self._time:g} to {time:g}.")
        times = np.arange(round(span) + 1.0) if is_discrete else np.array([0.0, span])
        start = np.array([self._means[name] for name in model.states])
        end = advance(self._function, start[:, None], times)[0][:, -1, 0]
        if not np.all((end >= 0) & (end < np.inf)):
            raise InputError(f"The {self._function.method} model goes negative or diverges.")
        self._means, self._time = {**self._means, **dict(zip(model.states, end, strict=True))}, time
        self._begin_step()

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
        self._absorb()
        return self._values[name]

    def get_value(self, name: str, dest: Array) -> Array:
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
