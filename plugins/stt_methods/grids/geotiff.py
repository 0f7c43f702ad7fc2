"""Reading and writing GeoTIFF."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stt_core import InputError
from stt_methods.grids.extras import require_package
from stt_methods.tables.geography import map_axes

_GDAL_CACHE_BYTES = 2**27  # GDAL would otherwise keep a twentieth of the machine's memory.
_LIMIT_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_WRITTEN_VARIABLES = ("transition", "mean_field", "regional", "contribution", "cell_count")


@contextlib.contextmanager
def open_geotiff(path: Path, chunks: Any) -> Iterator[xr.Dataset]:
    """Open a GeoTIFF as a Dataset with a raster for each band, without reading its cells."""
    rasterio = require_package("rasterio", "GeoTIFF")
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
        rioxarray = require_package("rioxarray", "GeoTIFF")
        with rioxarray.open_rasterio(
            path.resolve(), chunks=chunks, cache=False, mask_and_scale=True
        ) as image:
            yield _split_into_bands(image, path)


def _split_into_bands(image: Any, path: Path) -> xr.Dataset:
    import rasterio

    with rasterio.open(path) as file:
        descriptions = file.descriptions
        scales = file.scales
        offsets = file.offsets
        dtypes = file.dtypes
        tags = [file.tags() | file.tags(band_number) for band_number in file.indexes]
    transform = image.rio.transform()
    if transform.b or transform.d:
        raise InputError(f"{path} is rotated. Make it north-up first, with gdalwarp.")

    bands = {}
    for index, name in enumerate(_band_names(descriptions, path)):
        band = image.isel(band=index, drop=True).drop_attrs(deep=False)
        band.attrs = _limits_in(tags[index])
        band.encoding = {"source": str(path), "grid_mapping": "spatial_ref"}
        if band.attrs:
            # The limits may be packed as the cells were.
            band.encoding |= {
                "dtype": dtypes[index],
                "scale_factor": scales[index],
                "add_offset": offsets[index],
            }
        bands[name] = band
    dataset = xr.Dataset(bands)
    if image.rio.crs:
        dataset = dataset.rio.write_coordinate_system()
    return dataset


def _band_names(descriptions: Sequence[str | None], path: Path) -> list[str]:
    """Name each band by its description, if no other has the same, or else after the file."""
    names = []
    for band_number, description in enumerate(descriptions, start=1):
        if description and descriptions.count(description) == 1:
            names.append(description)
        elif len(descriptions) == 1:
            names.append(path.stem)
        else:
            names.append(f"{path.stem}_{band_number}")
    return names


def _limits_in(tags: Mapping[str, str]) -> dict[str, str]:
    """Return those of a band's tags that give its valid range."""
    # GDAL writes a netCDF variable's attribute as NAME#valid_range.
    prefix = f"{tags.get('NETCDF_VARNAME')}#"
    attributes = {key.removeprefix(prefix).lower(): text for key, text in tags.items()}
    return {key: attributes[key] for key in _LIMIT_ATTRIBUTES if key in attributes}


def write_geotiff(results: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write a band for each total and term of a grid, with a description that says which."""
    result = next(iter(results.values()))
    y, x = map_axes(result)
    if result.attrs.get("layout") != "grid" or not {y, x} <= set(result.cell_count.dims):
        raise InputError(
            "Only a grid in blocks, with y and x coordinates, can be a GeoTIFF. Use .nc."
        )
    rasterio = require_package("rasterio", "GeoTIFF")
    require_package("rioxarray", "GeoTIFF")
    for axis in (y, x):
        steps = np.diff(result[axis])
        if steps.size and not np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            raise InputError(f"A GeoTIFF needs evenly spaced cells, unlike those along {axis}.")

    bands = _bands_of(result, y, x)
    georeference = result.cell_count.rio.set_spatial_dims(x, y).rio
    height = result.sizes[y]
    width = result.sizes[x]
    profile = {
        "crs": georeference.crs,
        "transform": georeference.transform(recalc=min(height, width) > 1),
        "width": width,
        "height": height,
        "count": len(bands),
        "nodata": np.nan,
    }
    # GDAL may only log a write that fails, so the file is made in memory.
    with rasterio.MemoryFile() as image:
        with image.open(driver="GTiff", dtype="float64", **profile) as file:
            for band_number, (description, values) in enumerate(bands.items(), start=1):
                file.write(values.astype(float), band_number)
                file.set_band_description(band_number, description)
            file.update_tags(**{key: str(value) for key, value in result.attrs.items()})
        path.write_bytes(image.read())


def _bands_of(result: xr.Dataset, y: Any, x: Any) -> dict[str, Any]:
    """Return each map (y, x) in a result, by a description such as "transition exact"."""
    bands = {}
    for name in _WRITTEN_VARIABLES:
        other_dims = [dim for dim in result[name].dims if dim not in (y, x)]
        other_shape = [result.sizes[dim] for dim in other_dims]
        for position in np.ndindex(*other_shape):
            selection = dict(zip(other_dims, position, strict=True))
            labels = [str(result[dim].values[index]) for dim, index in selection.items()]
            description = " ".join([name, *labels])
            bands[description] = result[name].isel(selection).transpose(y, x).values
    return bands
