"""The netCDF and CF rules for missing cells that xarray leaves to its user."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.toolkit.formatting import format_setting

KEEPS_ZEROS = "keeps_zeros"
"""In a raster's encoding: its fill value of 0 was not taken to mean missing."""

# What a cell holds if it was never written. The conventions give bytes none.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def _numbers(given: Any) -> Any:
    """Read an attribute. In a GeoTIFF it is text, such as "{0,100}" or "[0 100]"."""
    if isinstance(given, str):
        found = re.findall(r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?", given)
        given = [int(one) if one.lstrip("-+").isdecimal() else float(one) for one in found]
    numbers = np.ravel(given)
    if numbers.size and numbers.dtype.kind in "fiu":
        return numbers
    return None


def doubts_about_zeros(raster: xr.DataArray, is_masked: bool) -> Iterator[str]:
    """Zarr 2 cannot say whether a fill value of 0 is its default, or marks what is missing."""
    if "compressors" in raster.encoding and raster.encoding.get("_FillValue") == 0:
        yield (
            f"xarray has taken every 0 in {raster.name} as missing, since that is its Zarr fill "
            "value. If they are data, open the store with mask_and_scale=False, or use stt grid."
        )
    if raster.encoding.get(KEEPS_ZEROS) and not is_masked:
        mask = format_setting("mask", str(raster.name))
        yield (
            f"The Zarr fill value of {raster.name} is 0, and every 0 counts as data. If 0 means "
            f"missing, give the store another fill value; or in a grid, use {mask}."
        )


@attrs.frozen
class ValidCells:
    """The range of a raster's real values, once unpacked, and the value of an unwritten cell."""

    low: float
    high: float
    fill: float | None
    rounding: float

    @classmethod
    def of(cls, raster: xr.DataArray) -> ValidCells | None:
        """Read the rules from a raster's attributes and from how it was stored."""
        stored = raster.encoding
        declared = {**raster.encoding, **raster.attrs}
        on_disk = np.dtype(stored.get("dtype", raster.dtype))
        scale = float(stored.get("scale_factor", 1))
        offset = float(stored.get("add_offset", 0))
        ends = [_numbers(declared.get(name)) for name in ("valid_min", "valid_max")]
        both = _numbers(declared.get("valid_range"))
        if both is not None:
            ends = list(both[:2])
        low = -np.inf
        high = np.inf
        for end, is_lower in zip(ends, (True, False), strict=False):
            if end is None:
                continue
            value = float(np.ravel(end)[0])
            if str(stored.get("_Unsigned")).lower() == "true" and value < 0:
                value += 2.0 ** (8 * on_disk.itemsize)
            # The limits are packed as the cells are, unless their type shows that they are not.
            if on_disk.kind == "f" or np.asarray(end).dtype.kind != "f":
                value = value * scale + offset
                is_lower = is_lower == (scale > 0)
            low, high = (value, high) if is_lower else (low, value)
        is_netcdf = PurePath(stored.get("source", ".tif")).suffix not in (".tif", ".tiff", ".zarr")
        fill = _DEFAULT_FILLS.get(on_disk.str[1:]) if is_netcdf else None
        if "_FillValue" in declared or stored.get("_Unsigned"):
            fill = None
        if fill is None and (low, high) == (-np.inf, np.inf):
            return None
        rounding = 0.0 if on_disk.kind == "f" else abs(scale) / 4
        return cls(low, high, fill and fill * scale + offset, rounding)

    def __call__(self, cells: Any) -> Any:
        """Return the cells, with NaN for those that are missing."""
        missing = np.zeros((), bool)
        if np.isfinite([self.low, self.high]).any():
            slack = [self.rounding or 1e-7 * abs(end) for end in (self.low, self.high)]
            missing = (cells < self.low - slack[0]) | (cells > self.high + slack[1])
        if self.fill is not None:
            # One comparison is enough to pass over nearly every block.
            margin = self.rounding or 1e-6 * abs(self.fill)
            if self.fill > 0:
                near = cells > self.fill - margin
            else:
                near = cells < self.fill + margin
            if near.any():
                missing = missing | (near & (np.abs(cells - self.fill) < margin))
        if missing.any():
            return np.where(missing, np.nan, cells)
        return cells
