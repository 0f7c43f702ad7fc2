"""Showing results in Jupyter: the finding and the figures, above xarray's own view."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from html import escape

import xarray as xr

from stt_core import summarise
from stt_core.toolkit.questions import ResultsByName
from stt_core.toolkit.results import warnings_of
from stt_registry.toolkit.summaries import in_reading_order, standing_sentence


def show_in_notebooks() -> None:
    """Under IPython, tell it how results look. Any other Dataset looks as it always does."""
    if "IPython" in sys.modules:
        shell = sys.modules["IPython"].get_ipython()
    else:
        shell = None
    if shell is not None:
        html = shell.display_formatter.formatters["text/html"]
        html.for_type(xr.Dataset, _dataset)
        html.for_type(ResultsByName, _parts)


def _finding(result: xr.Dataset) -> str:
    from stt_core import plot
    from stt_methods.reports.report import image_of

    if "layout" not in result.attrs:
        return ""
    try:
        summary = summarise(result)
        figures = plot.figures(result)
    except Exception:  # A slice of a result, or a sum of some, is only numbers.
        return ""
    paragraphs = [f"<b>{escape(summary.finding)}</b> {standing_sentence(result)}"]
    if summary.rows:
        paragraphs += [escape(summary.rows)]
    paragraphs += [f"<i>Warning.</i> {escape(line)}" for line in warnings_of(result)]
    paragraphs += [
        f'<img alt="{escape(k)}" src="{image_of(drawn)}">' for k, drawn in figures.items()
    ]
    return "".join(f"<p>{text}</p>" for text in paragraphs)


def _dataset(result: xr.Dataset) -> str:
    return _finding(result) + result._repr_html_()


def _parts(parts: Mapping[str, xr.Dataset]) -> str:
    names = list(in_reading_order(parts))
    if "result" in names:
        shown = names[: names.index("result") + 1]
    else:
        shown = names[:1]
    listed = ", ".join(f"<code>{escape(repr(name))}</code>" for name in parts)
    return "".join(_finding(parts[name]) for name in shown) + f"<p>Parts: {listed}</p>"
