"""Taylor's power law, among a table's units or a study's groups."""

from collections.abc import Mapping
from typing import Any

from stt_registry.hooks import hookimpl


@hookimpl
def stt_estimators() -> Mapping[str, Any]:
    from stt_methods.taylor.law import TaylorLaw

    return {"taylor": TaylorLaw}
