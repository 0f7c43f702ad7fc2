"""stt grid"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stt_registry import options
from stt_registry.options import StandsFor, repeated

# Stands for a width that is not a whole number. grid refuses it, and says which are allowed.
_INVALID_WIDTH = 0


def command(
    rasters: Annotated[
        list[Path], Argument(metavar="RASTERS...", help="netCDF, GeoTIFF or Zarr, on one grid.")
    ],
    formula: options.Formula = None,
    model: options.Model = None,
    param: options.Param = None,
    column: Annotated[
        list[str] | None,
        repeated("NAME=RASTER", "The raster for one of the model's names."),
        StandsFor("columns"),
    ] = None,
    block: Annotated[
        list[str] | None,
        repeated("DIM=N", "The cells to a block along a dimension."),
        StandsFor("blocks"),
    ] = None,
    zones: Annotated[
        str | None, Option(metavar="RASTER", help="Zone labels, in place of blocks.")
    ] = None,
    grain: Annotated[
        str | None, Option(metavar="N,N,...", help="Block widths to compare, in place of blocks.")
    ] = None,
    along: Annotated[
        str | None, Option(metavar="DIM,DIM", help="What a grain coarsens. By default, the map.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(metavar="SHARE", help="A coarse grid's allowed error; else 0.05.")
    ] = None,
    weight: Annotated[str | None, Option(metavar="RASTER", help="Cell areas.")] = None,
    mask: Annotated[
        str | None, Option(metavar="RASTER", help="Not 0 for the cells to use.")
    ] = None,
    method: Annotated[
        list[str] | None,
        repeated("NAME", "quadratic, exact or a plugin's; else the first two."),
        StandsFor("methods"),
    ] = None,
    no_area_weights: Annotated[
        bool, Option("--no-area-weights", help="Count all cells alike, also by latitude.")
    ] = False,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Map the transition, by coarse block or by zone; or find the grain at which it arises."""
    import stt_core as stt
    from stt_core.toolkit.questions import dask_client
    from stt_methods.grids.files import open_rasters
    from stt_methods.grids.maps import with_value_warnings
    from stt_registry.toolkit.commands import (
        local_model,
        parse_assignments,
        parse_numbers,
        save_and_print,
    )
    from stt_registry.toolkit.studies import get_averagers

    with dask_client(scheduler) as client, open_rasters(rasters, lazy=client is not None) as data:
        block_widths = parse_numbers(block, "--block")
        result = stt.grid(
            local_model(formula, model),
            data,
            blocks=_whole_widths(block_widths),
            zones=zones,
            weights=weight,
            mask=mask,
            columns=parse_assignments(column, "--column"),
            parameters=parse_numbers(param, "--param"),
            methods=get_averagers(method),
            area_weights=not no_area_weights,
            grain=_parse_grains(grain),
            along=_split_at_commas(along or ""),
            tolerance=tolerance,
        )
        if result.chunks:
            result = with_value_warnings(result.compute(scheduler=client))
        else:
            result = result.load()
    save_and_print(result, out, verbose)


def _whole_widths(widths: Mapping[str, float]) -> dict[str, int]:
    blocks = {}
    for dim, width in widths.items():
        blocks[dim] = int(width) if width.is_integer() else _INVALID_WIDTH
    return blocks


def _parse_grains(text: str | None) -> list[int] | None:
    if text is None:
        return None
    grains = []
    for word in _split_at_commas(text):
        grains.append(int(word) if word.isdecimal() else _INVALID_WIDTH)
    return grains


def _split_at_commas(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]
