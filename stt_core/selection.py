"""Keeps ``result.sel(method="exact")`` working for the programs that use it.

xarray reserves the keyword ``method`` for its fill methods, such as ``"nearest"``, and silently
ignores any other label. Importing this module wraps xarray's ``sel``, so that such a label selects
along a result's ``method`` dimension. The change is a narrow one: it applies only to a value that
is not a fill method.

New code should write ``sel(averager="exact")``, which needs nothing from this module.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any

import numpy as np
import xarray as xr

from stt_core.errors import ScaleTransitionWarning

_FILL_METHODS = ("nearest", "pad", "ffill", "backfill", "bfill")


def _accepting_labels(xarray_sel: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of xarray's ``sel`` that takes an averager's name as its ``method``."""

    @wraps(xarray_sel)
    def sel(self: Any, /, *arguments: Any, **options: Any) -> Any:
        label = options.get("method")
        is_fill_method = isinstance(label, str) and label in _FILL_METHODS
        if label is None or is_fill_method:
            return xarray_sel(self, *arguments, **options)

        if "method" in self.dims or "method" in self.coords:
            del options["method"]
            data = self
            if self["method"].ndim == 0:  # One method is left, as after squeeze.
                data = _with_method_dimension(self, label)
            selected = xarray_sel(data, {"method": label}, drop=options.get("drop", False))
            return xarray_sel(selected, *arguments, **options)

        if not _has_indexers(arguments, options):
            warnings.warn(
                f"sel(method={label!r}) selects nothing here: this object has no method "
                "coordinate. Select the method before dropping that coordinate.",
                ScaleTransitionWarning,
                stacklevel=2,
            )
        return xarray_sel(self, *arguments, **options)

    return sel


def _has_indexers(arguments: Sequence[Any], options: Mapping[str, Any]) -> bool:
    """Say whether a call of ``sel`` selects along a dimension, by first argument or by keyword."""
    if arguments and arguments[0]:
        return True
    return any(keyword not in ("method", "drop", "tolerance") for keyword in options)


def _with_method_dimension(data: Any, label: Any) -> Any:
    """Restore the ``method`` dimension. Raise KeyError unless ``label`` is the method left."""
    remaining_method = data["method"].item()
    if not isinstance(label, slice) and np.any(np.asarray(label) != remaining_method):
        raise KeyError(f"This holds only the method {remaining_method!r}, and not {label!r}.")
    expanded = data.expand_dims("method")
    if "averager" in data.coords:
        return expanded.assign_coords(averager=("method", [remaining_method]))
    return expanded


for _xarray_class in (xr.Dataset, xr.DataArray):
    _xarray_class.sel = _accepting_labels(_xarray_class.sel)  # type: ignore[method-assign]
