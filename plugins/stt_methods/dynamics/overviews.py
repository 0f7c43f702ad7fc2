"""The few numbers that stand for each result along a sweep."""

import xarray as xr

from stt_core import record
from stt_core.toolkit.results import best_method
from stt_registry.toolkit.summaries import select_with_intervals


def main_equilibrium(result: xr.Dataset) -> xr.Dataset:
    """Of the equilibria above 0 with the most states present, take the largest stable one."""
    shown = select_with_intervals(result, "density", "eigenvalue").drop_vars(
        "averager", errors="ignore"
    )
    shown = shown.rename({name: str(name).replace("density", "equilibrium") for name in shown})
    if not result.sizes["root"]:
        return shown.reindex(root=[0]).isel(root=0, drop=True)
    states = [dim for dim in result.density.dims if dim == "state"]
    present = (abs(result.density) > 0).sum(states)
    rank = (2 * present + result.stable) * result.sizes["root"] + result.root  # Larger come later.
    return shown.where(present > 0).isel(root=rank.argmax("root")).drop_vars("root")


def margin_of_stability(result: xr.Dataset) -> xr.DataArray:
    """Give how far the main equilibrium's leading eigenvalue lies from the edge of stability."""
    leading = main_equilibrium(result).eigenvalue.sel(method=best_method(result), drop=True)
    edge = float(record(result, "model")["time"] == "discrete")
    return xr.DataArray(edge - leading, name="a stable equilibrium")


def effect_of_all(result: xr.Dataset) -> xr.Dataset:
    """Give what all the terms together do to the equilibrium."""
    return select_with_intervals(result, "effect").sel(term="all").reset_coords(drop=True)


def thresholds(result: xr.Dataset) -> xr.Dataset:
    """Give where stability changes."""
    return select_with_intervals(result, "threshold").drop_vars("averager", errors="ignore")


def end_of_run(result: xr.Dataset) -> xr.Dataset:
    """Give the regional means at the last time that every value of the sweep has reached."""
    own = result.density.sel(method="mean-field")
    others = [dim for dim in own.dims if dim != "time"]
    reached = own.notnull().sum(others)
    last = reached.time.values[reached.values == reached.values.max()].max()
    return select_with_intervals(result, "density").sel(time=last).reset_coords(drop=True)
