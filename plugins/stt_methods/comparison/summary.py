"""A comparison in words and tables."""

from __future__ import annotations

import numpy as np
import xarray as xr

from stt_core import Summary
from stt_registry.toolkit import long_table


def comparison(result: xr.Dataset) -> Summary:
    leaders = []
    for system, shares in zip(result.system.values, result.share.values, strict=True):
        largest = f"{result.mechanism.values[np.argmax(shares)]} ({shares.max():.0%})"
        leaders.append(f"{system}, {largest if shares.any() else 'none'}")
    measures = list(map(str, result.data_vars))
    tidy = long_table(result, *measures, keep_empty=True)
    meanings = tuple(f"{name}: {result[name].attrs['description']}." for name in measures)
    return Summary(
        f"The largest mechanism in each system: {'; '.join(leaders)}.",
        {"Mechanisms": tidy[(tidy.share > 1e-9) | (tidy.curvature_cv2.abs() > 0)]},
        tidy,
        "Terms were grouped into mechanisms by the declared roles of their variables.",
        meanings,
    )
