"""Where a raster lies: its axes, its reference system, and the areas of its cells."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import kind_from_name

_DEGREES = {"latitude": r"degrees?_?(north|N)", "longitude": r"degrees?_?(east|E)"}


def _is_declared(coord: xr.DataArray, kind: str) -> bool:
    units = str(coord.attrs.get("units", ""))
    return coord.attrs.get("standard_name") == kind or bool(re.fullmatch(_DEGREES[kind], units))


def _is(coord: xr.DataArray, kind: str) -> bool:
    """Say whether it is a latitude or a longitude, by CF's rules or else by its name."""
    is_named = kind_from_name(str(coord.name)) == kind
    return coord.dtype.kind in "fiu" and (_is_declared(coord, kind) or is_named)


def map_axes(data: xr.Dataset) -> tuple[Any, Any]:
    """Return the dimensions that run north and east, or ``None`` for each that is not found."""

    def find(kind: str, letter: str) -> Any:
        for dim in data.dims:
            if dim in data.coords:
                marks = (dim, data[dim].attrs.get("axis"), data[dim].attrs.get("standard_name"))
                wanted = {letter, f"projection_{letter}_coordinate"}
                if _is(data[dim], kind) or wanted & {str(mark).lower() for mark in marks}:
                    return dim
        return None

    return find("latitude", "y"), find("longitude", "x")


def mapping_of(data: xr.Dataset, raster: xr.DataArray) -> xr.DataArray | None:
    """Return the variable that holds a raster's reference system."""
    name = str({**raster.encoding, **raster.attrs}.get("grid_mapping", "spatial_ref"))
    name = name.partition(":")[0]
    if name in data.variables:
        return data[name]
    return None


def _is_geographic(data: xr.Dataset, raster: xr.DataArray) -> bool:
    mapping = mapping_of(data, raster)
    return mapping is not None and mapping.attrs.get("grid_mapping_name") == "latitude_longitude"


def globe_axes(data: xr.Dataset, raster: xr.DataArray) -> dict[str, Array]:
    """Give a raster's latitudes and then its longitudes, by name; or none, if it is not in degrees.

    A raster of one dimension has one of them as a single value.
    """
    found = {}
    for kind, dim in zip(_DEGREES, map_axes(data), strict=True):
        lone = [name for name, one in raster.coords.items() if not one.ndim and _is(one, kind)]
        name = dim if dim in raster.dims else next(iter(lone), None)
        if name is not None and (_is(raster[name], kind) or _is_geographic(data, raster)):
            values = np.atleast_1d(_unwrapped(raster[name], is_longitude=kind == "longitude"))
            if np.abs(values).max() <= (90 if kind == "latitude" else 720):
                found[kind] = str(name), values
    if len(found) == 2:
        return dict(found.values())
    return {}


def cell_areas(data: xr.Dataset, raster: xr.DataArray) -> tuple[xr.DataArray | None, str]:
    """Return the cells' relative areas where those differ, and in words where they came from."""
    measures = str({**raster.encoding, **raster.attrs}.get("cell_measures", ""))
    named = re.search(r"area:\s*(\S+)", measures)
    if named and named[1] in data.variables:
        return data[named[1]], f"their areas in {named[1]} (cell_measures)"
    is_geographic = _is_geographic(data, raster)
    (y, x) = map_axes(data)
    north, east = (
        _coordinate(raster, kind, dim, is_geographic)
        for kind, dim in (("latitude", y), ("longitude", x))
    )
    if north is None or north.size < 2 or abs(north).max() > 90:
        return None, ""
    if north.ndim == 2 and east is not None and east.ndim == 2:
        areas = _curvilinear_areas(north, east.transpose(*north.dims))
        is_certain = False
    elif north.ndim == 1 and (east is None or east.dims != north.dims):
        ends = np.sin(np.radians(np.clip(_edges(data, north), -90, 90)))
        areas = xr.DataArray(np.abs(ends[1] - ends[0]), dims=north.dims)
        is_certain = is_geographic or _is_declared(north, "latitude")
    else:  # These are points, and not cells of a grid.
        return None, ""
    # A bare name may only label the rows of a small plot, and a projection keeps areas nearly
    # equal. So those count where the areas matter.
    if not is_certain and not areas.max() >= 1.1 * areas.min():
        return None, ""
    across = raster[x] if east is None and x in raster.dims else east
    if north.ndim == 1 and across is not None and across.ndim == 1 and across.size > 1:
        edges = _edges(data, across)
        if east is not None:  # A cell from 315 to 45 degrees lies around its centre.
            edges = (edges - np.asarray(across, dtype=float) + 180) % 360
        widths = np.abs(edges[1] - edges[0])
        if not np.allclose(widths, widths[0], rtol=1e-3):
            areas = areas * xr.DataArray(widths, dims=across.dims)
    return areas, "their areas on a sphere, from the latitudes"


def _coordinate(
    raster: xr.DataArray, kind: str, axis: Any, is_geographic: bool
) -> xr.DataArray | None:
    """Find the latitudes or longitudes: a map's ``axis``, or else an auxiliary coordinate."""
    if axis in raster.dims and (is_geographic or _is(raster[axis], kind)):
        return raster[axis]
    coords: list[xr.DataArray] = list(raster.coords.values())
    for coord in coords:
        if coord.ndim and _is(coord, kind):
            for dim in (
                coord.dims if coord.ndim == 2 else ()
            ):  # A regular grid may be written in full.
                line = coord.isel({dim: 0}, drop=True)
                if (coord == line).all():
                    return line
            return coord
    return None


def _curvilinear_areas(north: xr.DataArray, east: xr.DataArray) -> xr.DataArray:
    """Take each cell as the parallelogram between its neighbours' centres on the globe."""
    latitude = np.radians(north.values, dtype=float)
    longitude = np.radians(east.values, dtype=float)
    ring = np.cos(latitude)
    points = np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)
    sides = np.gradient(points, axis=(0, 1))
    return xr.DataArray(np.linalg.norm(np.cross(*sides), axis=-1), dims=north.dims)


def _edges(data: xr.Dataset, coord: xr.DataArray) -> Array:
    """Give each cell's two ends (end, cell): those declared, or else halfway to its neighbours."""
    bounds = {**coord.encoding, **coord.attrs}.get("bounds")
    if bounds in data.variables and data[bounds].ndim == 2:
        return np.asarray(data[bounds].transpose(..., *coord.dims), dtype=float)
    padded = np.pad(_unwrapped(coord), 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.array([edges[:-1], edges[1:]])


def _unwrapped(coord: xr.DataArray, is_longitude: bool = False) -> Array:
    """Longitudes that cross the dateline run on past 180."""
    values = np.asarray(coord, dtype=float)
    if is_longitude or _is(coord, "longitude"):
        for axis in range(values.ndim):
            values = np.unwrap(values, period=360, axis=axis)
    return values


def coarse_coordinates(
    data: xr.Dataset, rasters: list[xr.DataArray], blocks: Mapping[str, int]
) -> dict[Any, xr.Variable]:
    """Return each block's centre. On a map, a partial block keeps the spacing, as GDAL needs."""
    coords = {}
    has_mapping = mapping_of(data, rasters[0]) is not None
    for name, coord in {name: c for one in rasters for name, c in one.coords.items()}.items():
        windows = {str(dim): int(blocks[str(dim)]) for dim in coord.dims if dim in blocks}
        is_date = coord.dtype.kind == "M" or hasattr(coord.values.flat[0], "calendar")
        if not windows or not (is_date or coord.dtype.kind in "fiu"):
            continue
        values = coord.values if is_date else _unwrapped(coord)
        kept = {k: v for k, v in coord.attrs.items() if k not in ("bounds", "actual_range")}
        fine = xr.DataArray(values, dims=coord.dims)
        if values.dtype.kind == "O":  # Dates in other calendars cannot be padded.
            groups = np.arange(len(values)) // windows[str(coord.dims[0])]
            centres = np.array([fine[groups == at].mean().item() for at in range(groups[-1] + 1)])
        else:
            centres = fine.coarsen(windows, boundary="pad").mean().values
        is_map = has_mapping or _is(coord, "latitude") or _is(coord, "longitude")
        if is_map and name in map_axes(data) and len(values) > 1:
            step = (values[-1] - values[0]) / (len(values) - 1)
            width = windows[str(name)]
            if np.allclose(np.diff(values), step, rtol=1e-3, atol=0):
                centres = values[0] + step * (width * np.arange(len(centres)) + (width - 1) / 2)
        coords[name] = xr.Variable(coord.dims, centres, kept)
    return coords


def georeferenced(
    result: xr.Dataset, data: xr.Dataset, raster: xr.DataArray, blocks: Mapping[str, int]
) -> xr.Dataset:
    """Carry the reference system over to a map of blocks, with the coarse cell size."""
    mapping = mapping_of(data, raster)
    (y, x) = map_axes(data)
    if mapping is None:
        return result
    result = result.drop_vars([mapping.name], errors="ignore")
    if not {y, x} <= set(result.dims):
        return result
    system = dict(mapping.attrs)
    declared = str(system.pop("GeoTransform", "")).split()
    corner = []
    for dim, place in ((x, 1), (y, 5)):
        values = _unwrapped(data[dim])
        if len(values) > 1:
            step = (values[-1] - values[0]) / (len(values) - 1)
        else:
            step = float(declared[place]) if declared else np.nan
        corner.append((float(values[0] - step / 2), float(step * blocks.get(dim, 1))))
    (west, width), (north, height) = corner
    if np.isfinite([width, height]).all():
        system["GeoTransform"] = f"{west!r} {width!r} 0.0 {north!r} 0.0 {height!r}"
    result = result.assign_coords({mapping.name: xr.Variable((), 0, system)})
    result = result.assign_coords(
        {dim: result[dim].assign_attrs(axis=axis).variable for dim, axis in ((y, "Y"), (x, "X"))}
    )
    for variable in result.data_vars.values():
        variable.attrs["grid_mapping"] = mapping.name
    return result.transpose(..., y, x)
