"""One self-contained HTML page for a result, or for all the parts of an analysis."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
import xarray as xr
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from stt_core import plot, record, summarise
from stt_core.toolkit.formatting import cited_in
from stt_core.toolkit.results import attribute_lines, output_quantity, warnings_of
from stt_methods.reports.grounds import grounds
from stt_methods.reports.typeset import typeset
from stt_registry import registry
from stt_registry.toolkit.summaries import (
    column_heading,
    format_table,
    process_rows,
    standing_sentence,
)

_MOST_ROWS = 60
_MOST_VECTOR_POINTS = 3000
_TITLES = {"decomposition": "The scale transition"}


def report(parts: Mapping[str, xr.Dataset]) -> str:
    """Render the page. It has no scripts, and loads nothing from anywhere."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment.filters["whole"] = _with_whole_numbers
    names = list(parts)
    sections = []
    seen = list[Any]()
    main = parts.get("result", parts[names[0]])
    if "result" in parts:
        leading = names[: names.index("result") + 1]
    else:
        leading = names[:1]
    for name, result in parts.items():
        model = record(result, "model")
        sections.append(_section(name, result, {} if model in seen else model))
        seen.append(model)
    said = dict.fromkeys(line for name in leading for line in warnings_of(parts[name]))
    for section, (name, result) in zip(sections, parts.items(), strict=True):
        section["warnings"] = [line for line in warnings_of(result) if line not in said]
        is_simulated = "simulated" in _standings(main)
        if result is main:
            section["standing"] = ""
        else:
            section["standing"] = standing_sentence(result, ["simulated"] * is_simulated)
        section["leads"] = name in leading
        section["is_aside"] = "side_analysis" in result.attrs and name not in leading
    recorded = [line for part in parts.values() for line in attribute_lines(part, "citations")]
    methods = " ".join(section["summary"].methods for section in sections)
    references: dict[str, str] = {}
    for layout in registry().offered("layout").values():
        references |= layout.references
    return environment.from_string(template).render(
        title=main.attrs.get("title") or "Scale transition report",
        standing=standing_sentence(main),
        warnings=said,
        grounds=grounds(main),
        sections=[one for one in sections if not one["is_aside"]],
        asides=[one for one in sections if one["is_aside"]],
        citations=sorted({*recorded, *cited_in(methods, references)}),
        version=main.attrs.get("package_version", ""),
    )


def _standings(result: xr.Dataset) -> list[str]:
    """List the kinds of number that a result rests on."""
    return [mark for mark in result.attrs.get("standing", "").split(", ") if mark]


def _with_whole_numbers(text: str) -> Markup:
    """Keep each number on one line, with its sign and its exponent."""
    pieces = re.split(r"((?<![\w.])[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?%?)", text)
    wrap = Markup('<span class="whole">{}</span>').format
    return Markup().join(
        wrap(one) if at % 2 and not one.isalnum() else escape(one) for at, one in enumerate(pieces)
    )


def _section(name: str, result: xr.Dataset, model: Mapping[str, Any]) -> dict[str, Any]:
    summary = summarise(result)
    tables = {title: _table(table) for title, table in summary.tables.items() if len(table)}
    return {
        "name": _TITLES.get(result.attrs.get("layout", ""), "Result")
        if name == "result"
        else name[:1].upper() + name[1:],
        "summary": summary,
        "figures": {caption: image_of(drawn) for caption, drawn in plot.figures(result).items()},
        "tables": tables,
        "equations": _equations(result, model),
        "inputs": _table(_inputs(result, model)) if model.get("processes") else None,
    }


def _table(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "columns": [(column_heading(name), table[name].dtype.kind in "fiu") for name in table],
        "rows": format_table(table.head(_MOST_ROWS)),
        "more": max(len(table) - _MOST_ROWS, 0),
    }


def image_of(figure: Figure) -> str:
    """Return a figure as the address of an SVG image. Only great crowds of points become pixels."""
    for line in (line for axes in figure.axes for line in axes.lines):
        line.set_rasterized(len(line.get_xydata()) > _MOST_VECTOR_POINTS)  # type: ignore[arg-type]
    buffer = io.BytesIO()
    with warnings.catch_warnings(), mpl.rc_context({"svg.hashsalt": "stt"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode('ascii')}"


def _equations(result: xr.Dataset, model: Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    """Return what each process adds to, its name, and its formula as MathML."""
    letters = [(k, "index", ", ".join(labels)) for k, labels in model.get("index", {}).items()]
    return [
        (
            output_quantity(result) if target == "value" else target,
            name,
            Markup(typeset(text)) if text else "Python code",
        )
        for target, name, text in process_rows(model)
    ] + letters


def _inputs(result: xr.Dataset, model: Mapping[str, Any]) -> pd.DataFrame:
    """Return every input of the model, with its standing."""
    own = "supplied or estimated"
    marks = [mark for mark in _standings(result) if mark != "simulated"]
    varying = result["variable"].values if "variable" in result.dims else ()
    rows = []
    unknown = record(result, "inputs").get("undetermined", ())
    for name in model["roles"]:
        declared = {**model["variables"], **model["parameters"]}.get(name, {})
        value = declared.get("value")
        standing = declared.get("standing") or own
        if name in varying or value is None:
            value = "varies"
            standing = ", ".join(marks) or own
        if name in unknown:
            value = "undetermined"
        rows.append(
            {
                "name": name,
                "value": "swept" if isinstance(value, list | dict) else value,
                "units": declared.get("units", ""),
                "meaning": declared.get("description", ""),
                "standing": standing,
            }
        )
    table = pd.DataFrame(rows)
    table["value"] = [f"{v:.4g}" if isinstance(v, float) else v for v in table["value"]]
    return table.loc[:, (table != "").any()]
