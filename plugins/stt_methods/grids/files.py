"""Opening rasters as netCDF, GeoTIFF or Zarr without reading them whole, and writing GeoTIFF."""

from __future__ import annotations

import contextlib
import importlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stt_core import InputError
from stt_methods.grids.missing import KEEPS_ZEROS, ValidCells, doubts_about_zeros
from stt_methods.tables.geography import map_axes, mapping_of
from stt_registry.toolkit.files import decode_times, read_bytes, require_file

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5 = b"\x89HDF"
_SYSTEM = {"crs_wkt", "grid_mapping_name", "GeoTransform"}
_LIMITS = ("valid_range", "valid_min", "valid_max")
_OTHER_FORMATS = {b"GRIB": "GRIB", b"\x0e\x03\x13\x01": "HDF4", b"PK\x03\x04": "a zip archive"}


def _needing(module: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{what} needs {module}. Install this package's [geo] extra.") from None


@contextlib.contextmanager
def open_rasters(paths: Sequence[Path], *, lazy: bool) -> Iterator[xr.Dataset]:
    """Return the rasters of all these files, in Dask's chunks if ``lazy``."""
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(_open(path, "auto" if lazy else None)) for path in paths]
        yield files[0] if len(files) == 1 else _merged(paths, files)


@contextlib.contextmanager
def _open(path: Path, chunks: Any) -> Iterator[xr.Dataset]:
    require_file(path)
    start = b"" if path.is_dir() else read_bytes(path, 8)
    with contextlib.ExitStack() as stack:
        try:
            if start.startswith(_TIFF):
                # GDAL would otherwise keep a twentieth of the machine's memory as a cache.
                stack.enter_context(_needing("rasterio", "GeoTIFF").Env(GDAL_CACHEMAX=2**27))
                data = _bands(stack.enter_context(_geotiff(path, chunks)), path)
            else:
                options = {"chunks": chunks, "cache": False, "decode_cf": False}
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # Such as that Zarr could open sooner.
                    data = xr.open_dataset(path.resolve(), engine=_engine(path, start), **options)
                    _keep_zeros(stack.enter_context(data), path)
                    data = decode_times(xr.decode_cf(data, decode_times=False))
                data = data.set_coords([name for name, v in data.items() if _SYSTEM & set(v.attrs)])
        except InputError:
            raise
        except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
            raise InputError(
                f"Cannot open {path}, which may be damaged or cut short: {error}"
            ) from None
        yield data


def _keep_zeros(data: xr.Dataset, path: Path) -> None:
    """Zarr 2 fills with 0 unless told otherwise, and xarray takes a fill value to mean missing."""
    for name, variable in data.variables.items():
        stated = path / str(name) / ".zattrs"
        is_default = stated.is_file() and "_FillValue" not in json.loads(stated.read_bytes())
        if is_default and variable.attrs.get("_FillValue") == 0:
            del variable.attrs["_FillValue"]
            variable.encoding[KEEPS_ZEROS] = True


def _engine(path: Path, start: bytes) -> str:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, but not a Zarr store. Name a raster in it.")
        _needing("zarr", "Zarr")
        return "zarr"
    if start.startswith(b"CDF\x05"):
        if "netcdf4" not in xr.backends.list_engines():
            raise InputError(
                f"{path} is in netCDF's 64-bit data format (CDF-5). Install the netCDF4 package, "
                "or convert the file with nccopy -k nc4."
            )
        return "netcdf4"
    if start.startswith((b"CDF", _HDF5)):
        if start.startswith(_HDF5):
            return "h5netcdf"
        return "scipy"
    kind = next((name for mark, name in _OTHER_FORMATS.items() if start.startswith(mark)), None)
    if not start:
        found = "is empty"
    elif kind:
        found = f"is {kind}"
    else:
        found = "has a format that is not known"
    raise InputError(
        f"{path} {found}. Give netCDF, GeoTIFF or Zarr; gdal_translate converts most rasters."
    )


def _geotiff(path: Path, chunks: Any) -> Any:
    rioxarray = _needing("rioxarray", "GeoTIFF")
    return rioxarray.open_rasterio(path.resolve(), chunks=chunks, cache=False, mask_and_scale=True)


def _bands(raster: Any, path: Path) -> xr.Dataset:
    """Return a raster for each band, named by its description, or else after the file."""
    import rasterio

    with rasterio.open(path) as file:
        descriptions = file.descriptions
        scales = file.scales
        offsets = file.offsets
        tags = [file.tags() | file.tags(at) for at in file.indexes]
        kinds = file.dtypes
    if raster.rio.transform().b or raster.rio.transform().d:
        raise InputError(f"{path} is rotated. Make it north-up first, with gdalwarp.")
    bands = {}
    for at, description in enumerate(descriptions):
        plain = path.stem if len(descriptions) == 1 else f"{path.stem}_{at + 1}"
        if description and descriptions.count(description) == 1:
            name = description
        else:
            name = plain
        band = raster.isel(band=at, drop=True).drop_attrs(deep=False)
        # GDAL writes a netCDF variable's attribute as NAME#valid_range.
        prefix = f"{tags[at].get('NETCDF_VARNAME')}#"
        own = {key.removeprefix(prefix).lower(): text for key, text in tags[at].items()}
        band.attrs = {key: own[key] for key in _LIMITS if key in own}
        band.encoding = {"source": str(path), "grid_mapping": "spatial_ref"}
        if band.attrs:
            band.encoding |= {"dtype": kinds[at], "scale_factor": scales[at]}
            band.encoding |= {"add_offset": offsets[at]}
        bands[name] = band
    data: Any = xr.Dataset(bands)
    if not raster.rio.crs:
        return data  # type: ignore[no-any-return]
    return data.rio.write_coordinate_system()  # type: ignore[no-any-return]


def _merged(paths: Sequence[Path], files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Rasters of the same name are told apart by their files' names."""
    names = [name for file in files for name in file.data_vars]
    renamed = []
    systems = set()
    for path, file in zip(paths, files, strict=True):
        rasters = [name for name, raster in file.data_vars.items() if raster.ndim >= 2]
        shared = [name for name in rasters if names.count(name) > 1]
        new = {name: path.stem if len(rasters) == 1 else f"{path.stem}_{name}" for name in shared}
        renamed.append(_on_axes_of(files[0], file.rename(new)))
        if rasters:
            mapping = mapping_of(file, file[rasters[0]])
            if mapping is not None:
                systems.add(_reference_system(mapping))
    listed = ", ".join(map(str, paths))
    if len(systems - {None}) > 1:
        raise InputError(f"{listed} have different coordinate systems. Match them with gdalwarp.")
    if len({path.stem for path in paths}) < len(paths) and len(set(names)) < len(names):
        raise InputError(f"{listed} hold rasters of the same name. Give the files different names.")
    try:
        return xr.merge(renamed, join="exact", compat="override")
    except ValueError:
        raise InputError(
            f"{listed} do not lie on the same grid. Resample them to one, as with gdalwarp."
        ) from None


def _reference_system(mapping: xr.DataArray) -> Any:
    text = mapping.attrs.get("crs_wkt") or mapping.attrs.get("spatial_ref")
    with contextlib.suppress(ImportError):
        return text and (importlib.import_module("pyproj").CRS(text).to_epsg() or text)
    return text


def _on_axes_of(first: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Files of one grid may name its axes differently, run the other way, or differ by rounding."""
    for ours, theirs in zip(map_axes(first), map_axes(other), strict=True):
        if ours is None or theirs is None or first[ours].size != other[theirs].size:
            continue
        tolerance = 1e-3 * np.abs(np.diff(first[ours])).min(initial=np.inf)
        for way in (slice(None), slice(None, None, -1)):
            if np.allclose(other[theirs][way], first[ours].values, rtol=0, atol=tolerance):
                other = other.isel({theirs: way}).rename({theirs: ours} if ours != theirs else {})
                other = other.assign_coords({ours: first[ours].variable})
                break
    return other


def write_geotiff(results: Mapping[str, xr.Dataset], path: Path) -> None:
    """Return a band for each total and term of a grid, with a description that says which."""
    result = next(iter(results.values()))
    y, x = map_axes(result)
    if result.attrs.get("layout") != "grid" or not {y, x} <= set(result.cell_count.dims):
        raise InputError(
            "Only a grid in blocks, with y and x coordinates, can be a GeoTIFF. Use .nc."
        )
    rasterio = _needing("rasterio", "GeoTIFF")
    _needing("rioxarray", "GeoTIFF")
    for axis in (y, x):
        steps = np.diff(result[axis])
        if steps.size and not np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            raise InputError(f"A GeoTIFF needs evenly spaced cells, unlike those along {axis}.")
    bands = {}
    for name in ("transition", "mean_field", "regional", "contribution", "cell_count"):
        others = [dim for dim in result[name].dims if dim not in (y, x)]
        for index in np.ndindex(*(result.sizes[dim] for dim in others)):
            labels = [str(result[dim].values[at]) for dim, at in zip(others, index, strict=True)]
            band = result[name].isel(dict(zip(others, index, strict=True)))
            bands[" ".join([name, *labels])] = band.transpose(y, x).values
    place = result.cell_count.rio.set_spatial_dims(x, y)
    height = result.sizes[y]
    width = result.sizes[x]
    profile = {
        "crs": place.rio.crs,
        "transform": place.rio.transform(recalc=min(height, width) > 1),
    }
    profile |= {"width": width, "height": height, "count": len(bands), "nodata": np.nan}
    # GDAL may only log a write that fails, so the file is made in memory.
    with rasterio.MemoryFile() as image:
        with image.open(driver="GTiff", dtype="float64", **profile) as file:
            for at, (description, values) in enumerate(bands.items(), start=1):
                file.write(values.astype(float), at)
                file.set_band_description(at, description)
            file.update_tags(**{key: str(value) for key, value in result.attrs.items()})
        path.write_bytes(image.read())


def read_rasters(path: Path) -> xr.Dataset:
    """Return a file's rasters in memory, with NaN for every missing cell."""
    with open_rasters([path], lazy=False) as data:
        rules = {name: ValidCells.of(one) for name, one in data.items() if one.dtype.kind in "fiu"}
        cleaned = {
            name: data[name].copy(data=rule(data[name].values))
            for name, rule in rules.items()
            if rule
        }
        rasters = data.assign(cleaned).load()
        doubts = (doubts_about_zeros(one, is_masked=False) for one in data.values())
        rasters.encoding["notes"] = tuple(warning for own in doubts for warning in own)
        return rasters
