"""The netCDF and CF rules for missing cells that xarray leaves to its user."""

from __future__ import annotations

import re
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

_NUMBER = re.compile(r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?")

# How far rounding may have moved a stored float, as a share of a limit or of the fill value.
_LIMIT_TOLERANCE = 1e-7
_FILL_TOLERANCE = 1e-6


def warnings_about_zeros(raster: xr.DataArray, is_masked: bool) -> list[str]:
    """Warn if a raster's zeros may have been misread.

    Zarr 2 cannot say whether a fill value of 0 is its default, or marks what is missing.
    """
    warnings = []
    is_zarr = "compressors" in raster.encoding
    if is_zarr and raster.encoding.get("_FillValue") == 0:
        warnings.append(
            f"xarray has taken every 0 in {raster.name} as missing, since that is its Zarr fill "
            "value. If they are data, open the store with mask_and_scale=False, or use stt grid."
        )
    if raster.encoding.get(KEEPS_ZEROS) and not is_masked:
        mask = format_setting("mask", str(raster.name))
        warnings.append(
            f"The Zarr fill value of {raster.name} is 0, and every 0 counts as data. If 0 means "
            f"missing, give the store another fill value; or in a grid, use {mask}."
        )
    return warnings


@attrs.frozen
class ValidCells:
    """The rules that tell a raster's real values from its missing ones, once it is unpacked.

    Attributes:
        low, high: The valid range. Either end may be infinite.
        fill: The value of a cell that was never written, if there is such a value.
        rounding: A quarter of the step between packed integers, or 0 if floats were stored.
    """

    low: float
    high: float
    fill: float | None
    rounding: float

    @classmethod
    def of(cls, raster: xr.DataArray) -> ValidCells | None:
        """Read the rules from a raster's attributes and encoding. Return None if it has none."""
        packing = _Packing.of(raster)
        low, high = _valid_range(raster, packing)
        fill = _default_fill(raster, packing)
        if fill is None and low == -np.inf and high == np.inf:
            return None
        if packing.dtype.kind == "f":
            rounding = 0.0
        else:
            rounding = abs(packing.scale) / 4
        return cls(low, high, fill, rounding)

    def __call__(self, cells: Any) -> Any:
        """Return the cells, with NaN for those that are missing."""
        is_missing = np.zeros((), bool)
        if np.isfinite([self.low, self.high]).any():
            low_margin = self.rounding or _LIMIT_TOLERANCE * abs(self.low)
            high_margin = self.rounding or _LIMIT_TOLERANCE * abs(self.high)
            is_missing = (cells < self.low - low_margin) | (cells > self.high + high_margin)
        if self.fill is not None:
            # One comparison is enough to pass over nearly every block.
            margin = self.rounding or _FILL_TOLERANCE * abs(self.fill)
            if self.fill > 0:
                is_extreme = cells > self.fill - margin
            else:
                is_extreme = cells < self.fill + margin
            if is_extreme.any():
                is_fill = is_extreme & (np.abs(cells - self.fill) < margin)
                is_missing = is_missing | is_fill
        if is_missing.any():
            return np.where(is_missing, np.nan, cells)
        return cells


@attrs.frozen
class _Packing:
    """How a raster was stored: its real value is the stored one × ``scale`` + ``offset``."""

    dtype: np.dtype[Any]
    scale: float
    offset: float

    @classmethod
    def of(cls, raster: xr.DataArray) -> _Packing:
        return cls(
            dtype=np.dtype(raster.encoding.get("dtype", raster.dtype)),
            scale=float(raster.encoding.get("scale_factor", 1)),
            offset=float(raster.encoding.get("add_offset", 0)),
        )

    def unpack(self, stored_value: float) -> float:
        return stored_value * self.scale + self.offset


def _valid_range(raster: xr.DataArray, packing: _Packing) -> tuple[float, float]:
    """Return the lowest and the highest valid value, once unpacked."""
    declared = {**raster.encoding, **raster.attrs}
    limits = [_numbers_in(declared.get("valid_min")), _numbers_in(declared.get("valid_max"))]
    valid_range = _numbers_in(declared.get("valid_range"))
    if valid_range is not None:
        limits = list(valid_range[:2])
    is_unsigned = str(raster.encoding.get("_Unsigned")).lower() == "true"

    low = -np.inf
    high = np.inf
    for limit, is_lower in zip(limits, (True, False), strict=False):
        if limit is None:
            continue
        value = float(np.ravel(limit)[0])
        if is_unsigned and value < 0:
            value += 2.0 ** (8 * packing.dtype.itemsize)
        # The scale and the offset apply to the limits too, except to float limits on integer cells.
        if packing.dtype.kind == "f" or np.asarray(limit).dtype.kind != "f":
            value = packing.unpack(value)
            if not packing.scale > 0:
                is_lower = not is_lower
        if is_lower:
            low = value
        else:
            high = value
    return low, high


def _default_fill(raster: xr.DataArray, packing: _Packing) -> float | None:
    """Return what an unwritten netCDF cell holds once unpacked, unless xarray deals with it."""
    suffix = PurePath(raster.encoding.get("source", ".tif")).suffix
    is_netcdf = suffix not in (".tif", ".tiff", ".zarr")
    declares_fill = "_FillValue" in raster.encoding or "_FillValue" in raster.attrs
    if not is_netcdf or declares_fill or raster.encoding.get("_Unsigned"):
        return None
    type_code = packing.dtype.str[1:]  # Without the byte order.
    if type_code not in _DEFAULT_FILLS:
        return None
    return packing.unpack(_DEFAULT_FILLS[type_code])


def _numbers_in(attribute: Any) -> Any:
    """Return an attribute's numbers, or None. In a GeoTIFF it is text: "{0,100}" or "[0 100]"."""
    if isinstance(attribute, str):
        attribute = [_parse_number(text) for text in _NUMBER.findall(attribute)]
    numbers = np.ravel(attribute)
    if numbers.size and numbers.dtype.kind in "fiu":
        return numbers
    return None


def _parse_number(text: str) -> float:
    """Keep an integer as one, since a limit's type shows whether it is packed."""
    if text.lstrip("-+").isdecimal():
        return int(text)
    return float(text)
