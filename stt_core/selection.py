"""Keeps ``result.sel(method="exact")`` working for the programs that use it.

xarray keeps that keyword for its fill methods, and ignores any other label in silence. New code
should write ``sel(averager="exact")``, which needs nothing from this module. The change here is a
narrow one: it applies only to a value that is not a fill method.
"""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import xarray as xr

from stt_core.errors import ScaleTransitionWarning

_FILL_METHODS = ("nearest", "pad", "ffill", "backfill", "bfill")


def _accepting_labels(sel: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(sel)
    def wrapper(self: Any, /, *arguments: Any, **options: Any) -> Any:
        label = options.get("method")
        if label is None or (isinstance(label, str) and label in _FILL_METHODS):
            return sel(self, *arguments, **options)
        if "method" in self.dims or "method" in self.coords:
            del options["method"]
            chosen = self
            if self["method"].ndim == 0:  # One method is left, as after squeeze.
                chosen = _only_method(self, label)
            chosen = sel(chosen, {"method": label}, drop=options.get("drop", False))
            return sel(chosen, *arguments, **options)
        if not any(arguments[:1]) and options.keys() <= {"method", "drop", "tolerance"}:
            warnings.warn(
                f"sel(method={label!r}) selects nothing here: this object has no method "
                "coordinate. Select the method before dropping that coordinate.",
                ScaleTransitionWarning,
                stacklevel=2,
            )
        return sel(self, *arguments, **options)

    return wrapper


def _only_method(data: Any, label: Any) -> Any:
    """Give the dimension back, if the one method that is left is the one asked for."""
    held = data["method"].item()
    if not isinstance(label, slice) and np.any(np.asarray(label) != held):
        raise KeyError(f"This holds only the method {held!r}, and not {label!r}.")
    if "averager" in data.coords:
        return data.expand_dims("method").assign_coords(averager=("method", [held]))
    return data.expand_dims("method")


for _kind in (xr.Dataset, xr.DataArray):
    _kind.sel = _accepting_labels(_kind.sel)  # type: ignore[method-assign]
