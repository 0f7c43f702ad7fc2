"""The user's own landscape: a table or a raster in which each row or cell is a patch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import InputError, LocalModel
from stt_core.toolkit.columns import (
    as_table,
    match_inputs,
    numeric_column,
    provenance_of,
    table_name,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_rows, require_known
from stt_core.toolkit.questions import as_texts
from stt_methods.tables.geography import cell_areas, globe_axes
from stt_methods.tables.positions import EARTH_RADIUS, Positions, longitude_and_latitude


@attrs.frozen(eq=False)
class Landscape:
    """Patches as they really lie. Row i of a table is patch i; a raster's cells count by rows.

    Attributes:
        data: A table, or a Dataset of rasters. One with an input's name gives that parameter, or
            that state's starting density. A raster's cell is no patch if any of them is NaN.
        columns: The column or raster for each input that has none of its own name.
        weight: That of the patches' areas. A raster's cells on the globe have their own.
        position: A table's columns of coordinates, for a kernel. By default any ``x`` and ``y``, or
            else longitude and latitude.
    """

    data: Any = attrs.field(repr=False)
    columns: Mapping[str, str] = attrs.field(factory=dict)
    weight: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_texts)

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
            notes=tuple(provenance_of(table).warnings),
            source=table_name(table),
        )

    def positions(self, model: LocalModel) -> Positions | None:
        """Read the positions of a table's rows, if it has any."""
        table = as_table(self.data)
        free = [name for name in map(str, table) if name not in model.inputs]
        usual = [name for name in free if name.strip().casefold() in ("x", "y")]
        columns = self.position or sorted(usual, key=str.casefold) or longitude_and_latitude(free)
        try:
            found = Positions.of(table, columns) if columns else None
            if found:
                gaps = np.isnan(found.coordinates).any(axis=1)
                if gaps.any():
                    raise _gap(table, gaps, " and ".join(columns))
        except InputError:
            if self.position or usual:
                raise
            return None  # Nothing asked for these, and a kernel will say that it needs them.
        return found

    def _of_rasters(self, model: LocalModel) -> Patches:
        if self.position:
            raise InputError("A raster's positions are its own coordinates. Leave out position.")
        if isinstance(self.data, xr.DataArray):
            data = self.data.to_dataset()
        else:
            data = self.data
        sources = {name: name for name in model.inputs if name in data.data_vars} | dict(
            self.columns
        )
        wanted = [*sources.values(), *filter(None, [self.weight])]
        require_known("raster", wanted, list(map(str, data.data_vars)))
        if sources:
            rasters = xr.broadcast(*(data[name] for name in wanted))
        else:
            rasters = ()
        if rasters and rasters[0].ndim > 2:
            single = [dim for dim, size in rasters[0].sizes.items() if size == 1]
            rasters = tuple(one.squeeze(single[: one.ndim - 2]) for one in rasters)
        if not rasters or rasters[0].ndim not in (1, 2):
            raise InputError(
                "A landscape needs rasters of one or two dimensions for some of "
                f"{', '.join(model.inputs)}. There are: {', '.join(map(str, data.data_vars))}. "
                "Name them with columns."
            )
        first = rasters[0]
        areas: Any = rasters[-1]
        weighted_by = f"their areas in {self.weight}"
        if not self.weight:
            areas, weighted_by = cell_areas(data, data[wanted[0]])
        layers = [*rasters[: len(sources)], *([areas.broadcast_like(first)] if weighted_by else [])]
        cells = [np.asarray(one.transpose(*first.dims), dtype=float) for one in layers]
        inside = ~np.isnan(cells).any(axis=0)
        if not inside.any():
            raise InputError("The landscape has no patch: every cell is missing.")
        values = [raster[inside] for raster in cells]
        axes = {str(dim): first[dim].variable for dim in first.dims}
        return Patches(
            int(inside.sum()),
            dict(zip(sources, values, strict=False)),
            _relative(values[-1]) if weighted_by else None,
            raster=Raster(inside, axes, globe_axes(data, first)),
            source="The raster",
            notes=data.encoding.get("notes", ()),
            weighted_by=weighted_by,
        )


def _column(table: pd.DataFrame, name: str) -> Array:
    values = numeric_column(table, name)
    gaps = np.isnan(values)
    if gaps.any():
        raise _gap(table, gaps, name)
    return values


def _gap(table: pd.DataFrame, gaps: Any, name: str) -> InputError:
    return InputError(
        f"{table_name(table)}, {format_rows(table.index[gaps])}: there is no {name!r}. Each row "
        "is a patch, so none can be left out. Fill it in."
    )


def _relative(areas: Array) -> Array:
    if not (areas > 0).all():
        raise InputError("Every patch needs an area above 0.")
    return np.asarray(areas / areas.mean())


@attrs.frozen(eq=False)
class Raster:
    """Which cells are patches, and the coordinates along each of one or two axes.

    On the globe, ``degrees`` has the latitudes and then the longitudes, by their axes' names.
    """

    inside: Any
    axes: Mapping[str, xr.Variable]
    degrees: Mapping[str, Array] = attrs.field(factory=dict)

    @property
    def unit(self) -> str:
        """That of distances."""
        stated = {str(axis.attrs.get("units", "")) for axis in self.axes.values()}
        own = stated.pop() if len(stated) == 1 else ""
        if self.degrees:
            return "km"
        return own or f"units of {' and '.join(self.axes)}"

    @property
    def spacing(self) -> list[float]:
        """The cell size along each axis. On the globe, that is at the first latitude."""
        sizes = []
        along = {name: axis.values for name, axis in self.axes.items()}
        if self.degrees:
            (north, latitudes), (east, longitudes) = self.degrees.items()
            lengths = {north: latitudes, east: longitudes * np.cos(np.radians(latitudes[0]))}
            along = {name: EARTH_RADIUS * np.radians(lengths[name]) for name in along}
        for name, values in along.items():
            steps = np.abs(np.diff(values)) if values.size > 1 else np.ones(1)
            if not np.allclose(steps, steps[0], rtol=1e-3):
                raise InputError(f"A kernel needs evenly spaced cells, unlike those along {name}.")
            sizes.append(float(steps.mean()))
        return sizes

    def spread(self, values: Array, outside: float = 0.0) -> Array:
        """Lay patches, along the last axis, out as cells."""
        if values.shape[-1] == self.inside.size:
            return values.reshape(*values.shape[:-1], *self.inside.shape)
        cells = np.full((*values.shape[:-1], *self.inside.shape), outside)
        cells[..., self.inside] = values
        return cells

    def gather(self, cells: Array, patches: int) -> Array:
        """Collect the cells that are patches, into one last axis."""
        if patches == self.inside.size:
            return cells.reshape(*cells.shape[: -self.inside.ndim], -1)
        return cells[..., self.inside]


@attrs.frozen(eq=False)
class Patches:
    """Each patch's own inputs, its area relative to the mean, and its position."""

    count: int
    values: Mapping[str, Array]
    areas: Array | None = None
    positions: Positions | None = None
    raster: Raster | None = None
    notes: tuple[str, ...] = ()
    source: str = ""
    weighted_by: str = ""

    @property
    def unit(self) -> str:
        """That of distances, if there are any."""
        placed = self.raster or self.positions
        return placed.unit if placed else ""
