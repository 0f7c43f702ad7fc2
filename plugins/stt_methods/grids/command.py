"""stt grid"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stt_registry import options
from stt_registry.options import StandsFor, repeated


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
    from stt_methods.grids.maps import with_counts
    from stt_registry.toolkit.commands import (
        local_model,
        parse_assignments,
        parse_numbers,
        save_and_print,
    )
    from stt_registry.toolkit.studies import get_averagers

    with dask_client(scheduler) as client, open_rasters(rasters, lazy=client is not None) as data:
        sizes = parse_numbers(block, "--block")
        result = stt.grid(
            local_model(formula, model),
            data,
            blocks={dim: int(size) if size.is_integer() else 0 for dim, size in sizes.items()},
            zones=zones,
            weights=weight,
            mask=mask,
            columns=parse_assignments(column, "--column"),
            parameters=parse_numbers(param, "--param"),
            methods=get_averagers(method),
            area_weights=not no_area_weights,
            grain=None
            if grain is None
            else [int(n) if n.isdecimal() else 0 for n in _split(grain)],
            along=_split(along or ""),
            tolerance=tolerance,
        )
        if result.chunks:
            result = with_counts(result.compute(scheduler=client))
        else:
            result = result.load()
    save_and_print(result, out, verbose)


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]
