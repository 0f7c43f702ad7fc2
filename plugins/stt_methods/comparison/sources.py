"""Comparing systems and saved results by their names."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

import stt_core as stt
from stt_core.toolkit import Role
from stt_registry import get_system, registry
from stt_registry.toolkit import example_decomposition


def compare(
    *sources: str | os.PathLike[str] | xr.Dataset, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Compare registered systems, saved results and Datasets. With none, every system."""
    systems, results = registry().items["system"], {}
    for at, source in enumerate(sources or systems, start=1):
        if isinstance(source, xr.Dataset):
            name, result = stt.record(source, "model").get("name") or f"result {at}", source
        elif source not in systems and (Path(source).exists() or Path(source).suffix):
            path = Path(source)
            name = path.resolve().parent.name if path.stem == "result" else path.stem
            result = stt.load(path)
        else:
            name, result = str(source), example_decomposition(get_system(str(source)))
        results[f"{name} ({at})" if name in results else name] = result
    return stt.compare(results, roles=roles)
