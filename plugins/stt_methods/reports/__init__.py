"""One HTML page for a whole study, and results in notebooks."""

from collections.abc import Mapping
from typing import Any

from stt_registry.hooks import hookimpl


@hookimpl
def stt_writers() -> Mapping[str, Any]:
    from stt_methods.reports.writer import write_report

    return {".html": write_report}
