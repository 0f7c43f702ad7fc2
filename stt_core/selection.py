"""Makes ``result.sel(method="exact")`` select along the dimension called ``method``.

xarray keeps that keyword for its fill methods. Left alone, it would ignore the label and return
every method, or fail if another label came with it. The change is a narrow one: it applies
only to an object that has a ``method`` dimension, and only to a value that is not a fill method.
Results stay plain Datasets, and ``sel({"method": "exact"})`` works with or without this package.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr

_FILL_METHODS = ("nearest", "pad", "ffill", "backfill", "bfill")


def _accepting_labels(sel: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(sel)
    def wrapper(self: Any, /, *arguments: Any, **options: Any) -> Any:
        label = options.get("method")
        fills = label is None or (isinstance(label, str) and label in _FILL_METHODS)
        if not fills and "method" in self.dims:
            self = sel(self, {"method": options.pop("method")}, drop=options.get("drop", False))
        return sel(self, *arguments, **options)

    return wrapper


for _kind in (xr.Dataset, xr.DataArray):
    _kind.sel = _accepting_labels(_kind.sel)  # type: ignore[method-assign]
