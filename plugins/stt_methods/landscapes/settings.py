"""The keys that ``[simulation]`` and ``[coexistence]`` share, which describe a landscape."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, get_args

import attrs
import pandas as pd
import xarray as xr

from stt_core import InputError, key
from stt_core.toolkit.columns import as_table
from stt_core.toolkit.distributions import Order, Over
from stt_core.toolkit.questions import Section
from stt_methods.landscapes.kernels import Edge, Kernel, Kind
from stt_methods.landscapes.limits import by_name
from stt_methods.landscapes.patches import Landscape


@attrs.frozen(kw_only=True, eq=False)
class KernelKeys(Section):
    """A ``Kernel``, as a study file writes it."""

    heading = "kernel"

    kind: Kind = key(attrs.NOTHING, "Dispersal falls with distance, in place of the pool.")
    scale: float = key(
        attrs.NOTHING, "The kernel's scale, in the units of the positions; on the globe, km.", "D"
    )
    edge: Edge = key("closed", "What happens at a raster's edge.")


def _as_kernels(given: Mapping[str, Any]) -> dict[str, Kernel | None]:
    return {
        name: Kernel(one.kind, one.scale, one.edge) if isinstance(one, KernelKeys) else one
        for name, one in given.items()
    }


@attrs.frozen(kw_only=True, eq=False)
class LandscapeSettings(Section):
    """The patches, their starting densities, and how they are connected."""

    patches: (
        int | str | Mapping[str, int] | Landscape | pd.DataFrame | xr.Dataset | xr.DataArray | None
    ) = key(None, "A number of patches, numbers by level, or a table or raster of them.", "N|TABLE")
    columns: Mapping[str, str] = key(
        {}, "The patches' column for an input of another name.", "NAME=COLUMN", option="--column"
    )
    weight: str | None = key(None, "The column of the patches' areas.", "COLUMN")
    position: Sequence[str] = key((), "The columns of the patches' coordinates.", "COLUMN")
    initial: float | Mapping[str, float | str] = key(
        {}, "A state's starting mean, or the patches' column for it.", "[STATE=]VALUE"
    )
    time_step: float = key(1.0, "In continuous time, the time between rounds of dispersal.", "T")
    retention: float | Mapping[str, float] = key(
        0.0, "The fraction that stays in its patch.", "[STATE=]P"
    )
    sedentary: Sequence[str] | Mapping[str, Sequence[str]] = key(
        (), "Processes whose output never leaves the patch.", "[STATE=]PROCESS"
    )
    matrix: str | Mapping[str, Any] | Any = key(
        None,
        "In place of the pool: a table of from, to and share, or a square one.",
        "[STATE=]TABLE",
    )
    kernel: KernelKeys | Mapping[str, KernelKeys | Kernel | None] | Kernel | None = key(
        None, "A dispersal kernel, for all states or by name."
    )
    neighbourhood: Mapping[str, KernelKeys | Kernel] = key(
        {},
        "For a derived quantity: a kernel, whose mean of it around each patch takes its place.",
        "NAME=KIND,SCALE[,EDGE]",
    )
    redraw: bool | Sequence[str] | None = key(None, "Draw the environment afresh at each step.")
    seed: int | None = key(None, "The seed of this run, in place of the study's.", "N")
    over: Over | Mapping[str, Over] = key("patches", "As in [[variation]].", in_files=False)
    order: Order | Mapping[str, Order] = key("drawn", "As in [[variation]].", in_files=False)
    parameters: Mapping[str, Any] = key({}, "Values for this run alone.", in_files=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.patches, str | pd.DataFrame | xr.Dataset | xr.DataArray):
            own = self.given(["columns", "weight", "position"]).keys() or (
                ["initial"] if self._initial_columns else []
            )
            if own:
                raise InputError(f'In [{self.heading}], {min(own)} needs patches = "TABLE".')
        both = self._initial_columns.keys() & self.columns.keys()
        if both:
            raise InputError(f"Both columns and initial name a column for {min(both)}. Keep one.")

    @property
    def _initial_columns(self) -> dict[str, str]:
        given = self.initial if isinstance(self.initial, Mapping) else {}
        return {name: value for name, value in given.items() if isinstance(value, str)}

    def initial_means(self, states: Sequence[str]) -> dict[str, float]:
        """Give the starting means that are stated as numbers."""
        every = by_name(self.initial, states, None, "state")
        return {name: value for name, value in every.items() if isinstance(value, float)}

    def landscape(self) -> Landscape | None:
        """Give the patches themselves, unless only their number is stated."""
        if isinstance(self.patches, str):
            raise InputError(f"Give patches as a number or a table, and not as {self.patches!r}.")
        if isinstance(self.patches, pd.DataFrame | xr.Dataset | xr.DataArray):
            columns = {**self.columns, **self._initial_columns}
            return Landscape(self.patches, columns, weight=self.weight, position=self.position)
        if isinstance(self.patches, Landscape):
            return self.patches
        return None

    def kernels(self, states: Sequence[str]) -> dict[str, Kernel | None]:
        """Give each state's kernel, if it has one."""
        return _as_kernels(by_name(self.kernel, states, None, "state"))

    def neighbourhoods(self, derived: Sequence[str]) -> dict[str, Kernel]:
        """Give the kernel of each derived quantity that has one."""
        if self.neighbourhood and not derived:
            name = min(self.neighbourhood)
            raise InputError(f'neighbourhood is for a derived quantity, such as {name} = "N".')
        every = by_name(self.neighbourhood, derived, None, "derived quantity for neighbourhood")
        return {name: one for name, one in _as_kernels(every).items() if one}

    @property
    def needs_places(self) -> bool:
        """Whether it matters which patch is which."""
        return self.matrix is not None or self.kernel is not None or bool(self.neighbourhood)

    @property
    def takes_over(self) -> tuple[Over, ...]:
        """Simulated patches can play out any variation."""
        return get_args(Over)

    def stated(self, key: str, names: Sequence[str]) -> Mapping[str, str]:
        """Give the ``over`` or the ``order`` of each varying input."""
        return by_name(getattr(self, key), names, "", "varying input")

    def map_tables(self, change: Callable[[Any], Any]) -> Self:
        """Pass each table, or the name that stands for one, through ``change``."""

        def changed(given: Any) -> Any:
            if isinstance(given, dict):
                return {name: changed(one) for name, one in given.items()}
            if isinstance(given, Landscape):
                is_raster = isinstance(given.data, xr.Dataset | xr.DataArray)
                if is_raster:
                    return given
                return attrs.evolve(given, data=change(as_table(given.data)))
            if isinstance(given, str | pd.DataFrame):
                return change(given)
            return given

        return attrs.evolve(self, patches=changed(self.patches), matrix=changed(self.matrix))
