"""A regional model behind the CSDMS Basic Model Interface. It needs the ``bmi`` extra."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np
from bmipy import Bmi

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import unknown_name
from stt_core.toolkit.questions import as_integer
from stt_core.toolkit.results import Term, list_terms
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.embed.cells import Cells
from stt_methods.embed.units import host_factors
from stt_methods.landscapes.limits import check_steps

_MOST_CELLS = 10_000_000


class _Input(NamedTuple):
    """A spatial moment that the host may set."""

    variable: str
    kind: Literal["mean", "variance"]


def _plain_names(terms: Sequence[Term]) -> list[str]:
    """Name terms in letters, digits and underscores. Of two that then agree, one gets a number."""
    names: list[str] = []
    for term in terms:
        stem = "_".join(re.findall(r"\w+", term.name))
        name = stem
        number = 1
        while name in names:
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names


def _no_mesh(*_arguments: Any, **_options: Any) -> NoReturn:
    raise NotImplementedError("The grid is a scalar or is uniform, and lists no edges or faces.")


def _geometry(values: Callable[[RegionalBmi], Any]) -> Callable[..., Any]:
    """Make a method that fills the host's array, whichever name BMI gives that argument."""

    def fill(model: RegionalBmi, grid: int = 0, *given: Any, **named: Any) -> Any:
        if not model.get_grid_rank(grid):
            raise NotImplementedError("Every variable is a scalar, and so has no geometry.")
        arrays = [*given, *named.values()]
        (array,) = arrays
        array[:] = values(model)
        return array

    return fill


class _Field(np.ndarray):  # type: ignore[type-arg, unused-ignore]
    """A variable's numbers, which report an assignment at once."""

    on_write: Callable[[Any], None] | None = None

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value)
        if self.on_write:
            self.on_write(index)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array is self:
            return self
        return np.asarray(array)[()]


class RegionalBmi(Bmi):  # type: ignore[misc, unused-ignore]
    """A host sets ``X__mean`` and ``X__variance``, steps, and reads the terms.

    A state's variance follows its mean by the closure. Setting the variance moves the closure's
    curve through it, at the mean that the next step starts from. For a registered system, see
    ``stt_registry.bmi.SystemBmi``.

    Args:
        regional: The regional model to run. ``initialize`` needs it.
        method: ``mean-field``, ``quadratic`` or ``exact``. By default, the best that the variation
            allows.
        time_step: How far ``update`` advances, in the host's units of time. For a discrete-time
            model it must come to one of the model's steps.
        end_time: The end time that is reported to the host, in the same units.
        units: The host's UDUNITS names for ``time`` and for any input. Values and times are
            converted to them, and the rest are reported as ``1``.
        shape: As (rows, columns), gives each variable a value for each cell of a uniform grid. A
            cell is a region of its own, and only the host moves anything between cells. By default
            every variable is a scalar.
        spacing: The distance between cells along each axis of ``shape``; by default 1. It only
            describes the grid.
        origin: The grid's origin along each axis of ``shape``; by default 0. It only describes the
            grid.
    """

    def __init__(
        self,
        regional: RegionalModel | None = None,
        *,
        method: str | None = None,
        time_step: float = 1.0,
        end_time: float = 100.0,
        units: Mapping[str, str] | None = None,
        shape: Sequence[int] = (),
        spacing: Sequence[float] | None = None,
        origin: Sequence[float] | None = None,
    ) -> None:
        self._given = regional
        self._method = method
        self._geometry = (shape, spacing, origin)
        self._time_step = time_step
        self._end_time = end_time
        self._declared = dict(units or {})

    def initialize(self, config_file: str = "") -> None:
        if self._given is None:
            raise InputError("Give RegionalBmi a regional model, or use SystemBmi with a file.")
        self._regional = self._given
        model = self._given.model
        self._regional.require_simple_closure("BMI")
        self._factors = host_factors(model, self._declared)
        step = self._time_step / self._factors.get("time", 1.0)
        check_steps(1, 1.0 if math.isclose(step, 1) else step, model.time == "discrete")
        self._lay_out(*self._geometry)
        self._cells = Cells.as_observed(self._regional, self._method, math.prod(self._shape))
        self._time = 0.0
        self._values = dict[str, _Field]()
        self._published = dict[str, Array]()
        self._units = dict[str, str]()
        self._inputs: dict[str, _Input] = {}
        self._begin_step()

    def _lay_out(self, shape: Any, spacing: Any, origin: Any) -> None:
        self._shape = [as_integer(count, "shape") for count in np.ravel(shape)]
        rank = len(self._shape)
        if rank > 3 or min(self._shape, default=1) < 1 or math.prod(self._shape) > _MOST_CELLS:
            raise InputError(
                f"shape takes up to three counts, of 1 to {_MOST_CELLS:,} cells in all."
            )
        self._spacing = np.ones(rank) if spacing is None else np.ravel(spacing)
        self._origin = np.zeros(rank) if origin is None else np.ravel(origin)
        if len(self._spacing) != rank or len(self._origin) != rank or np.any(self._spacing <= 0):
            raise InputError(
                "spacing and origin need a number for each in shape, spacing's above 0."
            )

    def _begin_step(self) -> None:
        """What the host sets is always applied to this state, so the order does not matter."""
        self._before = self._cells
        self._set = dict[str, Array]()
        self._publish()

    def _publish(self) -> None:
        """Show the means, and the variances and terms there."""
        model = self._regional.model
        (variances, parts) = self._cells.parts()
        for name, mean in self._cells.means.items():
            units = self._declared.get(name, "")
            factor = self._factors.get(name, 1.0)
            self._show_input(_Input(name, "mean"), mean * factor, units)
            if name in variances:
                squared = units and f"({units})^2"
                self._show_input(_Input(name, "variance"), variances[name] * factor**2, squared)
        term_names = _plain_names(list_terms(model, self._regional.variation.names))
        for state, (mean_field, *values) in zip(model.states, parts, strict=True):
            units = self._declared.get(state, "1")
            factor = self._factors.get(state, 1.0)
            if model.time == "continuous" and "time" in self._declared:
                units = f"({units})/({self._declared['time']})"
                factor /= self._factors["time"]
            self._show(f"{state}__mean_field", mean_field * factor, units)
            self._show(f"{state}__transition", np.sum(values, axis=0) * factor, units)
            for name, value in zip(term_names, values, strict=True):
                self._show(f"{state}__{name}", value * factor, units)

    def _show_input(self, moment: _Input, values: Array, units: str) -> None:
        name = f"{moment.variable}__{moment.kind}"
        self._inputs[name] = moment
        self._show(name, values, units)

    def _show(self, name: str, values: Array, units: str) -> None:
        if name not in self._values:
            self._values[name] = _Field(len(values))
            self._values[name].on_write = partial(self._absorb, name)
        self._published[name] = values
        self._units[name] = units or "1"
        np.copyto(self._values[name], values)

    def _absorb(self, assigned: str | None = None, index: Any = None) -> None:
        """Take in what the host has written, also straight into memory. Undo what is refused."""
        is_written = {
            name: np.asarray(own) != self._published[name] for name, own in self._values.items()
        }
        if assigned:
            is_written[assigned][index] = True
        names = [name for name, flags in is_written.items() if flags.any()]
        if not names:
            return
        cells = self._cells
        given = dict(self._set)
        try:
            for name in names:
                values = np.asarray(self._values[name])
                self._check(name, values[is_written[name]])
                given[name] = np.where(is_written[name], values, given.get(name, np.nan))
            self._cells = self._before.changed(
                self._own(given, "mean", 1), self._own(given, "variance", 2)
            )
            self._publish()
            self._set = given
        except InputError:
            self._cells = cells
            self._publish()
            raise

    def _check(self, name: str, values: Array) -> None:
        if name not in self.get_input_var_names():
            raise unknown_name("BMI input", name, self.get_input_var_names())
        variable, kind = self._inputs[name]
        is_signed = kind == "mean" and variable not in self._regional.closed.densities
        is_bad = ~np.isfinite(values) | ((values < 0) & (not is_signed))
        if is_bad.any():
            raise InputError(f"{name} cannot be set to {values[is_bad][0]:g}.")

    def _own(self, given: Mapping[str, Array], kind: str, power: int) -> dict[str, Array]:
        """Pick out the means or the variances, in the model's units."""
        return {
            name: given[f"{name}__{kind}"] / self._factors.get(name, 1.0) ** power
            for name in self._cells.means
            if f"{name}__{kind}" in given
        }

    def update(self) -> None:
        self.update_until(self._time + self._time_step)

    def update_until(self, time: float) -> None:
        self._absorb()
        # Three steps of 0.1 overshoot 0.3, by rounding.
        if math.isclose(time, self._time, rel_tol=1e-12, abs_tol=1e-9 * self._time_step):
            self._time = time
            return
        model = self._regional.model
        span = (time - self._time) / self._factors.get("time", 1.0)
        is_discrete = model.time == "discrete"
        if not 0 < span < math.inf or (is_discrete and abs(span - round(span)) > 1e-9):
            raise InputError(f"Cannot step from time {self._time:g} to {time:g}.")
        if is_discrete:
            times = np.arange(round(span) + 1.0)
        else:
            times = np.array([0.0, span])
        self._cells = self._cells.advanced(times)
        self._time = time
        self._begin_step()

    def finalize(self) -> None:
        self._values = {}
        self._inputs = {}

    def get_component_name(self) -> str:
        return f"scale-transition {self._regional.model.name}".strip()

    def get_input_var_names(self) -> tuple[str, ...]:  # type: ignore[override, unused-ignore]
        return tuple(self._inputs)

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
        dest[:] = self.get_value_ptr(name)[inds]
        return dest

    def set_value(self, name: str, src: Array) -> None:
        self.set_value_at_indices(name, slice(None), src)

    def set_value_at_indices(self, name: str, inds: Any, src: Array) -> None:
        if name not in self.get_input_var_names():
            raise unknown_name("BMI input", name, self.get_input_var_names())
        self._values[name][inds] = np.ravel(src)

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
        if self._shape:
            return "uniform_rectilinear"
        return "scalar"

    def get_grid_rank(self, grid: int) -> int:
        return len(self._shape)

    def get_grid_size(self, grid: int) -> int:
        return math.prod(self._shape)

    def get_grid_node_count(self, grid: int) -> int:
        return self.get_grid_size(grid)

    def _coordinates(self, axis: int) -> Any:
        if len(self._shape) < -axis:
            raise NotImplementedError(f"The grid has {len(self._shape)} dimensions.")
        return self._origin[axis] + self._spacing[axis] * np.arange(self._shape[axis])

    get_grid_shape = _geometry(lambda self: self._shape)
    get_grid_spacing = _geometry(lambda self: self._spacing)
    get_grid_origin = _geometry(lambda self: self._origin)
    get_grid_x = _geometry(lambda self: self._coordinates(-1))
    get_grid_y = _geometry(lambda self: self._coordinates(-2))
    get_grid_z = _geometry(lambda self: self._coordinates(-3))
    get_grid_edge_count = get_grid_face_count = get_grid_nodes_per_face = _no_mesh
    get_grid_edge_nodes = get_grid_face_edges = get_grid_face_nodes = _no_mesh
