"""Opening rasters as netCDF, GeoTIFF or Zarr, without reading them whole."""

from __future__ import annotations

import contextlib
import importlib
import json
import warnings
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stt_core import InputError
from stt_methods.grids.extras import require_package
from stt_methods.grids.geotiff import open_geotiff
from stt_methods.grids.missing import KEEPS_ZEROS, ValidCells, warnings_about_zeros
from stt_methods.tables.geography import map_axes, reference_system_of
from stt_registry.toolkit.files import decode_times, read_bytes, require_file

# The bytes that a file of each format begins with.
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_SIGNATURE = b"\x89HDF"
_CLASSIC_NETCDF_SIGNATURE = b"CDF"
_CDF5_SIGNATURE = b"CDF\x05"
_UNREADABLE_FORMATS = {b"GRIB": "GRIB", b"\x0e\x03\x13\x01": "HDF4", b"PK\x03\x04": "a zip archive"}

# A variable with any of these attributes describes the coordinate system, and is no raster.
_COORDINATE_SYSTEM_ATTRIBUTES = {"crs_wkt", "grid_mapping_name", "GeoTransform"}

_AXIS_TOLERANCE = 1e-3  # How far two files' coordinates may differ, as a share of a cell.


def read_rasters(path: Path) -> xr.Dataset:
    """Return a file's rasters in memory, with NaN for every missing cell."""
    with open_rasters([path], lazy=False) as dataset:
        cleaned = {}
        notes = []
        for name, raster in dataset.items():
            notes += warnings_about_zeros(raster, is_masked=False)
            if raster.dtype.kind not in "fiu":
                continue
            valid_cells = ValidCells.of(raster)
            if valid_cells is not None:
                cleaned[name] = raster.copy(data=valid_cells(raster.values))
        rasters = dataset.assign(cleaned).load()
        rasters.encoding["notes"] = tuple(notes)
        return rasters


@contextlib.contextmanager
def open_rasters(paths: Sequence[Path], *, lazy: bool) -> Iterator[xr.Dataset]:
    """Open the rasters of all these files as one Dataset, in Dask's chunks if ``lazy``."""
    chunks = "auto" if lazy else None
    with contextlib.ExitStack() as stack:
        datasets = [stack.enter_context(_open_file(path, chunks)) for path in paths]
        if len(datasets) == 1:
            yield datasets[0]
        else:
            yield _merge_files(paths, datasets)


@contextlib.contextmanager
def _open_file(path: Path, chunks: Any) -> Iterator[xr.Dataset]:
    """Open one file or Zarr store, in the format that its contents show."""
    require_file(path)
    signature = b"" if path.is_dir() else read_bytes(path, 8)
    with contextlib.ExitStack() as stack:
        try:
            if signature.startswith(_TIFF_SIGNATURES):
                dataset = stack.enter_context(open_geotiff(path, chunks))
            else:
                dataset = _open_netcdf_or_zarr(path, signature, chunks, stack)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
            raise InputError(
                f"Cannot open {path}, which may be damaged or cut short: {error}"
            ) from None
        yield dataset


def _open_netcdf_or_zarr(
    path: Path, signature: bytes, chunks: Any, stack: contextlib.ExitStack
) -> xr.Dataset:
    """Open and decode a dataset. It stays open until ``stack`` closes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Such as that Zarr could open sooner.
        engine = _choose_engine(path, signature)
        undecoded = xr.open_dataset(
            path.resolve(), engine=engine, chunks=chunks, cache=False, decode_cf=False
        )
        stack.enter_context(undecoded)
        _keep_zeros(undecoded, path)
        dataset = decode_times(xr.decode_cf(undecoded, decode_times=False))
    coordinate_systems = []
    for name, variable in dataset.items():
        if _COORDINATE_SYSTEM_ATTRIBUTES & set(variable.attrs):
            coordinate_systems.append(name)
    return dataset.set_coords(coordinate_systems)


def _keep_zeros(dataset: xr.Dataset, path: Path) -> None:
    """Stop xarray from taking the zeros of a Zarr 2 store as missing.

    Zarr 2 fills with 0 unless told otherwise, and xarray takes a fill value to mean missing.
    """
    for name, variable in dataset.variables.items():
        attributes_file = path / str(name) / ".zattrs"
        if not attributes_file.is_file():
            continue
        states_fill = "_FillValue" in json.loads(attributes_file.read_bytes())
        if not states_fill and variable.attrs.get("_FillValue") == 0:
            del variable.attrs["_FillValue"]
            variable.encoding[KEEPS_ZEROS] = True


def _choose_engine(path: Path, signature: bytes) -> str:
    """Return the name of the xarray engine that reads this file, or raise InputError."""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, but not a Zarr store. Name a raster in it.")
        require_package("zarr", "Zarr")
        return "zarr"
    if signature.startswith(_CDF5_SIGNATURE):
        if "netcdf4" not in xr.backends.list_engines():
            raise InputError(
                f"{path} is in netCDF's 64-bit data format (CDF-5). Install the netCDF4 package, "
                "or convert the file with nccopy -k nc4."
            )
        return "netcdf4"
    if signature.startswith(_HDF5_SIGNATURE):
        return "h5netcdf"
    if signature.startswith(_CLASSIC_NETCDF_SIGNATURE):
        return "scipy"
    problem = _why_unreadable(signature)
    raise InputError(
        f"{path} {problem}. Give netCDF, GeoTIFF or Zarr; gdal_translate converts most rasters."
    )


def _why_unreadable(signature: bytes) -> str:
    if not signature:
        return "is empty"
    for known_signature, file_format in _UNREADABLE_FORMATS.items():
        if signature.startswith(known_signature):
            return f"is {file_format}"
    return "has a format that is not known"


def _merge_files(paths: Sequence[Path], datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """Merge files that lie on one grid. Rasters of the same name take their files' names."""
    all_names: list[Hashable] = []
    for dataset in datasets:
        all_names += dataset.data_vars
    repeated_names = {name for name in all_names if all_names.count(name) > 1}

    aligned = []
    reference_systems = set()
    for path, dataset in zip(paths, datasets, strict=True):
        raster_names = [name for name, raster in dataset.data_vars.items() if raster.ndim >= 2]
        new_names = {}
        for name in raster_names:
            if name in repeated_names:
                new_names[name] = path.stem if len(raster_names) == 1 else f"{path.stem}_{name}"
        aligned.append(_match_axes(dataset.rename(new_names), datasets[0]))
        if raster_names:
            reference_systems.add(_reference_system(dataset, raster_names[0]))
    reference_systems.discard(None)

    listed = ", ".join(map(str, paths))
    if len(reference_systems) > 1:
        raise InputError(f"{listed} have different coordinate systems. Match them with gdalwarp.")
    stems = {path.stem for path in paths}
    if repeated_names and len(stems) < len(paths):
        raise InputError(f"{listed} hold rasters of the same name. Give the files different names.")
    try:
        return xr.merge(aligned, join="exact", compat="override")
    except ValueError:
        raise InputError(
            f"{listed} do not lie on the same grid. Resample them to one, as with gdalwarp."
        ) from None


def _reference_system(dataset: xr.Dataset, raster_name: Hashable) -> Any:
    """Return a raster's EPSG code if pyproj finds one, or else its system as text, or None."""
    mapping = reference_system_of(dataset, dataset[raster_name])
    if mapping is None:
        return None
    text = mapping.attrs.get("crs_wkt") or mapping.attrs.get("spatial_ref")
    if not text:
        return text
    try:
        pyproj = importlib.import_module("pyproj")
    except ImportError:
        return text
    return pyproj.CRS(text).to_epsg() or text


def _match_axes(dataset: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """Give a dataset the reference's map axes, where they are the same but for their form.

    Files of one grid may name its axes differently, run the other way, or differ by rounding.
    """
    forwards = slice(None)
    backwards = slice(None, None, -1)
    for reference_dim, dim in zip(map_axes(reference), map_axes(dataset), strict=True):
        if reference_dim is None or dim is None:
            continue
        axis = reference[reference_dim]
        if axis.size != dataset[dim].size:
            continue
        tolerance = _AXIS_TOLERANCE * np.abs(np.diff(axis)).min(initial=np.inf)
        for direction in (forwards, backwards):
            if np.allclose(dataset[dim][direction], axis.values, rtol=0, atol=tolerance):
                dataset = dataset.isel({dim: direction})
                if dim != reference_dim:
                    dataset = dataset.rename({dim: reference_dim})
                dataset = dataset.assign_coords({reference_dim: axis.variable})
                break
    return dataset
