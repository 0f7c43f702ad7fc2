"""Saving the report. Its libraries are slow to import, so they load when it is written."""

from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from stt_registry.toolkit.summaries import in_reading_order


def write_report(results: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write one page for all the parts of a study."""
    from stt_methods.reports.report import report

    path.write_text(report(in_reading_order(results)), encoding="utf-8")
