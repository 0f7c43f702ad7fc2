"""The user's own landscape: a table or a raster in which each row or cell is a patch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError, require_known
from stt_core.interfaces import LocalModel
from stt_core.quantities import Array
from stt_core.tables.columns import (
    as_columns,
    as_table,
    find_column,
    match_inputs,
    name_rows,
    numbers_in,
    source_of,
)


@attrs.frozen(eq=False)
class Landscape:
    """Patches as they really lie. Row i of a table is patch i; a raster's cells count by rows.

    Attributes:
        data: A table, or a Dataset of rasters. One with an input's name gives that parameter, or
            that state's starting density. A raster's cell is no patch if any of them is NaN.
        columns: The column or raster for each input that has none of its own name.
        weight: That of the patches' areas.
        position: A table's columns of coordinates, for a kernel. By default any ``x`` and ``y``.
    """

    data: Any = attrs.field(repr=False)
    columns: Mapping[str, str] = attrs.field(factory=dict)
    weight: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_columns)

    def places(self, model: LocalModel) -> Patches:
        """Return what this model uses, as plain arrays."""
        require_known("model input", self.columns, model.inputs)
        if isinstance(self.data, xr.Dataset | xr.DataArray):
            return self._of_rasters(model)
        table = as_table(self.data)
        inputs = [name for name in model.inputs if name != "t" or name in self.columns]
        matched = match_inputs(table, inputs, model.values, self.columns)
        return Patches(
            len(table),
            {name: _column(table, source) for name, source in matched.items()},
            _relative(_column(table, self.weight)) if self.weight else None,
            self.positions(model),
            notes=tuple(table.attrs.get("notes", ())),
            source=source_of(table),
        )

    def positions(self, model: LocalModel) -> Array | None:
        """Read the positions (patch, axis) of a table's rows, if it has any."""
        table = as_table(self.data)
        usual = [
            name for name in ("x", "y") if find_column(table, name) and name not in model.inputs
        ]
        columns = [_column(table, name) for name in self.position or usual]
        return np.column_stack(columns) if columns else None

    def _of_rasters(self, model: LocalModel) -> Patches:
        if self.position:
            raise InputError("A raster's positions are its own coordinates. Leave out position.")
        data = self.data.to_dataset() if isinstance(self.data, xr.DataArray) else self.data
        sources = {name: name for name in model.inputs if name in data.data_vars} | dict(
            self.columns
        )
        wanted = [*sources.values(), *filter(None, [self.weight])]
        require_known("raster", wanted, list(map(str, data.data_vars)))
        rasters = xr.broadcast(*(data[name] for name in wanted)) if sources else ()
        if not rasters or rasters[0].ndim != 2:
            raise InputError(
                "A landscape needs rasters of two dimensions for some of "
                f"{', '.join(model.inputs)}. There are: {', '.join(map(str, data.data_vars))}. "
                "Name them with columns."
            )
        cells = [np.asarray(raster, dtype=float) for raster in rasters]
        inside = ~np.isnan(cells).any(axis=0)
        if not inside.any():
            raise InputError("The landscape has no patch: every cell is missing.")
        values = [raster[inside] for raster in cells]
        areas = _relative(values.pop()) if self.weight else None
        axes = {str(dim): rasters[0][dim].variable for dim in rasters[0].dims}
        own = dict(zip(sources, values, strict=True))
        return Patches(
            int(inside.sum()), own, areas, None, Raster(inside, axes), source="The raster"
        )


def _column(table: pd.DataFrame, name: str) -> Array:
    values = numbers_in(table, name)
    if (gaps := np.isnan(values)).any():
        raise InputError(
            f"{source_of(table)}, {name_rows(table.index[gaps])}: there is no {name!r}. Each row "
            "is a patch, so none can be left out. Fill it in."
        )
    return values


def _relative(areas: Array) -> Array:
    if not (areas > 0).all():
        raise InputError("Every patch needs an area above 0.")
    return np.asarray(areas / areas.mean())


@attrs.frozen(eq=False)
class Raster:
    """Which cells are patches, and the coordinates along each axis."""

    inside: Any
    axes: Mapping[str, xr.Variable]

    @property
    def spacing(self) -> list[float]:
        """The cell size along each axis."""
        sizes = []
        for name, axis in self.axes.items():
            steps = np.abs(np.diff(axis.values)) if axis.size > 1 else np.ones(1)
            if not np.allclose(steps, steps[0], rtol=1e-3):
                raise InputError(f"A kernel needs evenly spaced cells, unlike those along {name}.")
            sizes.append(float(steps.mean()))
        return sizes

    def spread(self, values: Array, outside: float = 0.0) -> Array:
        """Lay patches, along the last axis, out as cells along the last two."""
        if values.shape[-1] == self.inside.size:
            return values.reshape(*values.shape[:-1], *self.inside.shape)
        cells = np.full((*values.shape[:-1], *self.inside.shape), outside)
        cells[..., self.inside] = values
        return cells

    def gather(self, cells: Array, patches: int) -> Array:
        """Collect the cells that are patches, from the last two axes into one."""
        is_whole = patches == self.inside.size
        return cells.reshape(*cells.shape[:-2], -1) if is_whole else cells[..., self.inside]


@attrs.frozen(eq=False)
class Patches:
    """Each patch's own inputs, its area relative to the mean, and its position (patch, axis)."""

    count: int
    values: Mapping[str, Array]
    areas: Array | None = None
    positions: Array | None = None
    raster: Raster | None = None
    notes: tuple[str, ...] = ()
    source: str = ""
