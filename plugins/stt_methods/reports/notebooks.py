"""Showing results in Jupyter: the finding and the figures, above xarray's own view."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from html import escape

import xarray as xr

from stt_core import summarise
from stt_core.toolkit.questions import ResultsByName
from stt_core.toolkit.results import warnings_of
from stt_methods.reports.parts import leading_parts
from stt_registry.toolkit.summaries import in_reading_order, standing_sentence


def show_in_notebooks() -> None:
    """Under IPython, tell it how results look. Any other Dataset looks as it always does."""
    if "IPython" not in sys.modules:
        return
    shell = sys.modules["IPython"].get_ipython()
    if shell is None:
        return
    formatter = shell.display_formatter.formatters["text/html"]
    formatter.for_type(xr.Dataset, _dataset_html)
    formatter.for_type(ResultsByName, _parts_html)


def _finding_html(result: xr.Dataset) -> str:
    """Return a result's finding, warnings and figures; or nothing, for any other Dataset."""
    from stt_core import plot
    from stt_methods.reports.report import svg_data_url

    if "layout" not in result.attrs:
        return ""
    try:
        summary = summarise(result)
        figures = plot.figures(result)
    except Exception:  # A slice of a result, or a sum of some, is only numbers.
        return ""
    paragraphs = [f"<b>{escape(summary.finding)}</b> {standing_sentence(result)}"]
    if summary.rows:
        paragraphs.append(escape(summary.rows))
    for warning in warnings_of(result):
        paragraphs.append(f"<i>Warning.</i> {escape(warning)}")
    for caption, figure in figures.items():
        paragraphs.append(f'<img alt="{escape(caption)}" src="{svg_data_url(figure)}">')
    return "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)


def _dataset_html(result: xr.Dataset) -> str:
    return _finding_html(result) + result._repr_html_()


def _parts_html(parts: Mapping[str, xr.Dataset]) -> str:
    """Return the findings of a study's leading parts, and the names of all its parts."""
    leading = leading_parts(in_reading_order(parts))
    findings = "".join(_finding_html(parts[name]) for name in leading)
    names = ", ".join(f"<code>{escape(repr(name))}</code>" for name in parts)
    return f"{findings}<p>Parts: {names}</p>"
