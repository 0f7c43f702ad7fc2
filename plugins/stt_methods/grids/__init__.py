"""The decomposition of rasters, by block or by zone."""

from collections.abc import Mapping
from typing import Any

from stt_methods import tables
from stt_registry.hooks import hookimpl

BUILDS_ON = (tables,)


@hookimpl
def stt_readers() -> Mapping[str, Any]:
    from stt_methods.grids.files import read_rasters

    return dict.fromkeys((".nc", ".nc4", ".tif", ".tiff", ".zarr"), read_rasters)


@hookimpl
def stt_writers() -> Mapping[str, Any]:
    from stt_methods.grids.geotiff import write_geotiff

    return dict.fromkeys((".tif", ".tiff"), write_geotiff)


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.grids.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.grids.command import command

    return {"grid": command}
