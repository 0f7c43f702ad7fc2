"""Where a raster lies: its axes, its reference system, and the areas of its cells."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.column_names import kind_from_name

# The units by which the CF conventions mark each kind of coordinate.
_CF_UNITS = {"latitude": r"degrees?_?(north|N)", "longitude": r"degrees?_?(east|E)"}
_LARGEST_DEGREES = {"latitude": 90, "longitude": 720}
# Where the size of a cell is, among the six numbers of GDAL's GeoTransform.
_WIDTH_INDEX = 1
_HEIGHT_INDEX = 5


class MapAxes(NamedTuple):
    """The dimensions that run north and east. Each is ``None`` if it was not found."""

    y: Any
    x: Any


def _is_declared(coord: xr.DataArray, kind: str) -> bool:
    """Say whether a coordinate's attributes mark it as a "latitude" or a "longitude"."""
    units = str(coord.attrs.get("units", ""))
    return coord.attrs.get("standard_name") == kind or bool(re.fullmatch(_CF_UNITS[kind], units))


def _is_kind(coord: xr.DataArray, kind: str) -> bool:
    """Say whether a coordinate is a "latitude" or a "longitude", by CF's rules or by its name."""
    if coord.dtype.kind not in "fiu":
        return False
    return _is_declared(coord, kind) or kind_from_name(str(coord.name)) == kind


def _metadata(variable: xr.DataArray) -> dict[Any, Any]:
    """Return a variable's attributes, including those that xarray has moved to its encoding."""
    return {**variable.encoding, **variable.attrs}


def map_axes(data: xr.Dataset) -> MapAxes:
    """Find the dimensions that run north and east."""
    return MapAxes(y=_find_axis(data, "latitude", "y"), x=_find_axis(data, "longitude", "x"))


def _find_axis(data: xr.Dataset, kind: str, letter: str) -> Any:
    """Return the first dimension that is of this kind or is marked by this letter, or ``None``."""
    axis_names = (letter, f"projection_{letter}_coordinate")
    for dim in data.dims:
        if dim not in data.coords:
            continue
        coord = data[dim]
        names = (dim, coord.attrs.get("axis"), coord.attrs.get("standard_name"))
        if _is_kind(coord, kind) or any(str(name).lower() in axis_names for name in names):
            return dim
    return None


def reference_system_of(data: xr.Dataset, raster: xr.DataArray) -> xr.DataArray | None:
    """Return the variable that holds a raster's reference system, if there is one."""
    grid_mapping = str(_metadata(raster).get("grid_mapping", "spatial_ref"))
    name, _, _ = grid_mapping.partition(":")  # CF also allows the form "crs: x y".
    if name in data.variables:
        return data[name]
    return None


def _is_geographic(data: xr.Dataset, raster: xr.DataArray) -> bool:
    """Say whether a raster's reference system is in degrees, and not a projection."""
    mapping = reference_system_of(data, raster)
    return mapping is not None and mapping.attrs.get("grid_mapping_name") == "latitude_longitude"


def globe_axes(data: xr.Dataset, raster: xr.DataArray) -> dict[str, Array]:
    """Return a raster's latitudes and then its longitudes, by name; or none, if not in degrees.

    A raster of one dimension has one of them as a single value.
    """
    axes = map_axes(data)
    degrees_by_name = {}
    for kind, dim in (("latitude", axes.y), ("longitude", axes.x)):
        name = dim if dim in raster.dims else _scalar_coordinate(raster, kind)
        if name is None:
            return {}
        if not _is_kind(raster[name], kind) and not _is_geographic(data, raster):
            return {}
        degrees = np.atleast_1d(_unwrapped(raster[name], is_longitude=kind == "longitude"))
        is_in_range = np.abs(degrees).max() <= _LARGEST_DEGREES[kind]
        if not is_in_range:
            return {}
        degrees_by_name[str(name)] = degrees
    return degrees_by_name


def _scalar_coordinate(raster: xr.DataArray, kind: str) -> Any:
    """Return the name of a latitude or a longitude that has a single value, or ``None``."""
    for name, coord in raster.coords.items():
        if coord.ndim == 0 and _is_kind(coord, kind):
            return name
    return None


def cell_areas(data: xr.Dataset, raster: xr.DataArray) -> tuple[xr.DataArray | None, str]:
    """Find the relative areas of a raster's cells.

    Returns:
        The areas, and a phrase that says where they came from; or ``None`` and "" if the cells are
        to be taken as equal.
    """
    measures = str(_metadata(raster).get("cell_measures", ""))
    match = re.search(r"area:\s*(?P<name>\S+)", measures)
    if match and match["name"] in data.variables:
        return data[match["name"]], f"their areas in {match['name']} (cell_measures)"
    areas = _areas_on_sphere(data, raster)
    if areas is None:
        return None, ""
    return areas, "their areas on a sphere, from the latitudes"


def _areas_on_sphere(data: xr.Dataset, raster: xr.DataArray) -> xr.DataArray | None:
    """Work out the cells' relative areas from their coordinates, if those are on the globe."""
    is_geographic = _is_geographic(data, raster)
    axes = map_axes(data)
    latitude = _find_coordinate(raster, "latitude", axes.y, is_geographic)
    longitude = _find_coordinate(raster, "longitude", axes.x, is_geographic)
    if latitude is None or latitude.size < 2 or abs(latitude).max() > 90:
        return None

    if latitude.ndim == 2 and longitude is not None and longitude.ndim == 2:
        areas = _curvilinear_areas(latitude, longitude.transpose(*latitude.dims))
        return areas if _differ_enough(areas) else None
    if latitude.ndim != 1 or (longitude is not None and longitude.dims == latitude.dims):
        return None  # These are points, and not cells of a grid.

    # The area of a band of the globe is proportional to the difference in the sine of its latitude.
    edges = np.clip(_cell_edges(data, latitude), -90, 90)
    sines = np.sin(np.radians(edges))
    areas = xr.DataArray(np.abs(sines[1] - sines[0]), dims=latitude.dims)
    is_surely_latitude = is_geographic or _is_declared(latitude, "latitude")
    if not is_surely_latitude and not _differ_enough(areas):
        return None
    if longitude is not None:
        return _times_widths(areas, data, longitude, is_longitude=True)
    if axes.x in raster.dims:
        return _times_widths(areas, data, raster[axes.x], is_longitude=False)
    return areas


def _differ_enough(areas: xr.DataArray) -> bool:
    """Say whether the largest cell exceeds the smallest by a tenth.

    A bare name such as lat may only label the rows of a small plot, and a projection keeps areas
    nearly equal. So areas that come from either are used only where they would matter.
    """
    return bool(areas.max() >= 1.1 * areas.min())


def _times_widths(
    areas: xr.DataArray, data: xr.Dataset, coord: xr.DataArray, *, is_longitude: bool
) -> xr.DataArray:
    """Multiply the areas of bands of latitude by the cells' widths, if those are unequal."""
    if coord.ndim != 1 or coord.size < 2:
        return areas
    edges = _cell_edges(data, coord)
    if is_longitude:
        # Edges are measured from the centre, so that a cell from 315 to 45 degrees is 90 wide.
        edges = (edges - np.asarray(coord, dtype=float) + 180) % 360
    widths = np.abs(edges[1] - edges[0])
    if np.allclose(widths, widths[0], rtol=1e-3):
        return areas
    return areas * xr.DataArray(widths, dims=coord.dims)


def _find_coordinate(
    raster: xr.DataArray, kind: str, axis: Any, is_geographic: bool
) -> xr.DataArray | None:
    """Find the latitudes or longitudes: a map's ``axis``, or else an auxiliary coordinate."""
    if axis in raster.dims and (is_geographic or _is_kind(raster[axis], kind)):
        return raster[axis]
    for coord in raster.coords.values():
        if coord.ndim > 0 and _is_kind(coord, kind):
            return _without_repetition(coord)
    return None


def _without_repetition(coord: xr.DataArray) -> xr.DataArray:
    """Reduce a coordinate of two dimensions to one, if it is a regular grid's written in full."""
    if coord.ndim == 2:
        for dim in coord.dims:
            first_line = coord.isel({dim: 0}, drop=True)
            if (coord == first_line).all():
                return first_line
    return coord


def _curvilinear_areas(latitude: xr.DataArray, longitude: xr.DataArray) -> xr.DataArray:
    """Take each cell as the parallelogram between its neighbours' centres on the globe."""
    north = np.radians(latitude.values, dtype=float)
    east = np.radians(longitude.values, dtype=float)
    ring_radius = np.cos(north)
    points = np.stack([ring_radius * np.cos(east), ring_radius * np.sin(east), np.sin(north)], -1)
    first_side, second_side = np.gradient(points, axis=(0, 1))
    areas = np.linalg.norm(np.cross(first_side, second_side), axis=-1)
    return xr.DataArray(areas, dims=latitude.dims)


def _cell_edges(data: xr.Dataset, coord: xr.DataArray) -> Array:
    """Return each cell's two edges: those declared, or else halfway to its neighbours.

    The shape is (edge, cell).
    """
    bounds = _metadata(coord).get("bounds")
    if bounds in data.variables and data[bounds].ndim == 2:
        return np.asarray(data[bounds].transpose(..., *coord.dims), dtype=float)
    # The outermost cells get an imaginary neighbour, as far away as their real one.
    centres = np.pad(_unwrapped(coord), 1, "reflect", reflect_type="odd")
    midpoints = (centres[1:] + centres[:-1]) / 2
    return np.array([midpoints[:-1], midpoints[1:]])


def _unwrapped(coord: xr.DataArray, is_longitude: bool = False) -> Array:
    """Return a coordinate's values, in which longitudes that cross the dateline run on past 180."""
    values = np.asarray(coord, dtype=float)
    if is_longitude or _is_kind(coord, "longitude"):
        for axis in range(values.ndim):
            values = np.unwrap(values, period=360, axis=axis)
    return values


def _mean_spacing(values: Array) -> Any:
    """Return the mean step between neighbouring values, of which there must be two or more."""
    return (values[-1] - values[0]) / (len(values) - 1)


def coarse_coordinates(
    data: xr.Dataset, rasters: list[xr.DataArray], blocks: Mapping[str, int]
) -> dict[Any, xr.Variable]:
    """Return the coordinates of the centres of blocks of cells.

    On a regular map, a partial block at the edge keeps the others' spacing, as GDAL needs.

    Args:
        data: The dataset that holds the rasters.
        rasters: The rasters whose coordinates are wanted.
        blocks: The number of cells in a block, along each dimension that is coarsened.
    """
    has_mapping = reference_system_of(data, rasters[0]) is not None
    fine_coords: dict[Any, xr.DataArray] = {}
    for raster in rasters:
        fine_coords.update(raster.coords)

    coarse_coords = {}
    for name, coord in fine_coords.items():
        windows = {str(dim): int(blocks[str(dim)]) for dim in coord.dims if dim in blocks}
        is_date = coord.dtype.kind == "M" or hasattr(coord.values.flat[0], "calendar")
        if not windows or not (is_date or coord.dtype.kind in "fiu"):
            continue
        values = coord.values if is_date else _unwrapped(coord)
        centres = _block_means(xr.DataArray(values, dims=coord.dims), windows)
        is_map = has_mapping or _is_kind(coord, "latitude") or _is_kind(coord, "longitude")
        if is_map and name in map_axes(data) and len(values) > 1:
            spacing = _mean_spacing(values)
            if np.allclose(np.diff(values), spacing, rtol=1e-3, atol=0):
                width = windows[str(name)]
                cells_from_first = width * np.arange(len(centres)) + (width - 1) / 2
                centres = values[0] + spacing * cells_from_first
        attributes = dict(coord.attrs)
        for only_of_fine_cells in ("bounds", "actual_range"):
            attributes.pop(only_of_fine_cells, None)
        coarse_coords[name] = xr.Variable(coord.dims, centres, attributes)
    return coarse_coords


def _block_means(coord: xr.DataArray, windows: Mapping[str, int]) -> np.ndarray:
    """Average a coordinate over each block, including any partial block at the end."""
    if coord.dtype.kind != "O":
        return np.asarray(coord.coarsen(windows, boundary="pad").mean().values)
    # Dates in other calendars are objects, which xarray cannot pad.
    block_of_cell = np.arange(len(coord)) // windows[str(coord.dims[0])]
    means = []
    for block in range(block_of_cell[-1] + 1):
        means.append(coord[block_of_cell == block].mean().item())
    return np.array(means)


def with_reference_system(
    result: xr.Dataset, data: xr.Dataset, raster: xr.DataArray, blocks: Mapping[str, int]
) -> xr.Dataset:
    """Carry a raster's reference system over to a map of its blocks, with the coarse cell size.

    Args:
        result: The map of blocks.
        data: The dataset that holds the raster.
        raster: The raster.
        blocks: The number of cells in a block, along each dimension that is coarsened.
    """
    mapping = reference_system_of(data, raster)
    if mapping is None:
        return result
    result = result.drop_vars([mapping.name], errors="ignore")
    y, x = map_axes(data)
    if y not in result.dims or x not in result.dims:
        return result

    reference_system = dict(mapping.attrs)
    fine_transform = str(reference_system.pop("GeoTransform", "")).split()
    west, cell_width = _edge_and_cell_size(data[x], fine_transform, _WIDTH_INDEX)
    north, cell_height = _edge_and_cell_size(data[y], fine_transform, _HEIGHT_INDEX)
    width = float(cell_width * blocks.get(x, 1))
    height = float(cell_height * blocks.get(y, 1))
    if np.isfinite([width, height]).all():
        reference_system["GeoTransform"] = f"{west!r} {width!r} 0.0 {north!r} 0.0 {height!r}"

    result = result.assign_coords({mapping.name: xr.Variable((), 0, reference_system)})
    marked_axes = {
        y: result[y].assign_attrs(axis="Y").variable,
        x: result[x].assign_attrs(axis="X").variable,
    }
    result = result.assign_coords(marked_axes)
    for variable in result.data_vars.values():
        variable.attrs["grid_mapping"] = mapping.name
    return result.transpose(..., y, x)


def _edge_and_cell_size(
    coord: xr.DataArray, transform: list[str], size_index: int
) -> tuple[float, float]:
    """Return the outer edge of an axis's first cell, and the signed size of its cells.

    An axis of one cell has its size only in the GeoTransform. Without that, both are NaN.
    """
    centres = _unwrapped(coord)
    if len(centres) > 1:
        size = _mean_spacing(centres)
    elif transform:
        size = float(transform[size_index])
    else:
        size = np.nan
    return float(centres[0] - size / 2), float(size)
