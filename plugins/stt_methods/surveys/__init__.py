"""Spatial variation from surveys: variance components, and the mixed model behind them."""

from collections.abc import Mapping
from typing import Any

from stt_methods import numerics, tables, taylor
from stt_registry.hooks import hookimpl

BUILDS_ON = (numerics, tables, taylor)


@hookimpl
def stt_estimators() -> Mapping[str, Any]:
    from stt_methods.surveys.estimator import Components

    return {"components": Components}


@hookimpl
def stt_keys() -> Mapping[str, Any]:
    from stt_methods.surveys.keys import SurveyKeys

    return {"survey": SurveyKeys}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.surveys.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.surveys.command import command

    return {"components": command}
