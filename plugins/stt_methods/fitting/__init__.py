"""Nonlinearity from data: likelihood fits of local models.

Read ``likelihood.py`` first, then ``problem.py`` and ``candidate.py``. A formula that is not smooth
also needs ``kinks.py``, ``edges.py``, ``descent.py``, ``pieces.py`` and ``piecewise.py``.
"""

from collections.abc import Mapping
from typing import Any

from stt_methods import numerics
from stt_registry.hooks import hookimpl

BUILDS_ON = (numerics,)


@hookimpl
def stt_estimators() -> Mapping[str, Any]:
    from stt_methods.fitting.likelihood import Likelihood

    return {"likelihood": Likelihood}


@hookimpl
def stt_keys() -> Mapping[str, Any]:
    from stt_methods.fitting.keys import LikelihoodKeys

    return {"likelihood": LikelihoodKeys}


@hookimpl
def stt_layouts() -> Mapping[str, Any]:
    from stt_methods.fitting.layouts import LAYOUTS

    return LAYOUTS


@hookimpl
def stt_commands() -> Mapping[str, Any]:
    from stt_methods.fitting.command import command

    return {"fit": command}
