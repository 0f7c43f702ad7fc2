"""The hooks through which every plugin, bundled or not, registers what it offers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd
    import xarray as xr

    from stt_core import (
        Averager,
        Estimator,
        Layout,
        LocalModel,
        Question,
        SpatialVariation,
        TableChecks,
    )
    from stt_registry.card import ModelCard

PROJECT = "scale_transition"
"""The name of both the pluggy project and the entry-point group."""

TAKEN_HEADINGS = (
    "format",
    "title",
    "model",
    "data",
    "fit",
    "variation",
    "estimate",
    "averaging",
    "sweep",
    "result",
)
"""The names that a question cannot have."""

hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)


@_hookspec
def stt_systems() -> Iterable[ModelCard]:
    """Offer ecological systems, a card for each."""
    raise NotImplementedError


@_hookspec
def stt_models() -> Mapping[str, LocalModel]:
    """Offer local models that belong to no system, by name."""
    raise NotImplementedError


@_hookspec
def stt_variations() -> Mapping[str, Callable[..., SpatialVariation]]:
    """Offer kinds of variation by name, each called as ``kind(name, mean=..., variance=...)``."""
    raise NotImplementedError


@_hookspec
def stt_estimators() -> Mapping[str, Callable[..., Estimator]]:
    """Offer estimators by name, each called with a study file's options as keywords."""
    raise NotImplementedError


@_hookspec
def stt_averagers() -> Mapping[str, Callable[..., Averager]]:
    """Offer averagers by name, each called with no arguments."""
    raise NotImplementedError


@_hookspec
def stt_questions() -> Mapping[str, type[Question]]:
    """Offer questions by heading. A class's keys are that section of a study file."""
    raise NotImplementedError


@_hookspec
def stt_layouts() -> Mapping[str, Layout]:
    """Offer kinds of result, by the name that ``make_result`` is given."""
    raise NotImplementedError


@_hookspec
def stt_readers() -> Mapping[str, Callable[[Path], pd.DataFrame | xr.Dataset]]:
    """Offer readers by suffix, such as ``".parquet"``. Each gives a table, or else rasters."""
    raise NotImplementedError


@_hookspec
def stt_writers() -> Mapping[str, Callable[[Mapping[str, xr.Dataset], Path], object]]:
    """Offer writers by suffix. Each takes the results by name, the main one first, and a path."""
    raise NotImplementedError


@_hookspec
def stt_commands() -> Mapping[str, Callable[..., object]]:
    """Offer commands by name. Typer makes the options from a function's arguments."""
    raise NotImplementedError


@_hookspec
def stt_keys() -> Mapping[str, type]:
    """Offer further keys for a study's tables or steps: a ``TableKeys`` or ``StepKeys`` by name."""
    raise NotImplementedError


@_hookspec
def stt_table_checks() -> Mapping[str, TableChecks]:
    """Offer checks by name, which the core runs on every table whose columns it reads."""
    raise NotImplementedError
