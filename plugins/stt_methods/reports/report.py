"""One self-contained HTML page for a result, or for all the parts of an analysis."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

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
from stt_methods.reports.parts import leading_parts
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
_DEFAULT_STANDING = "supplied or estimated"
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?%?")


class _Equation(NamedTuple):
    """A row of the table of the local model."""

    adds_to: str
    process: str
    formula: str


def report(parts: Mapping[str, xr.Dataset]) -> str:
    """Render the page. It has no scripts, and loads nothing from anywhere.

    Args:
        parts: A study's results by name, in reading order.
    """
    leading = leading_parts(parts)
    main = parts[leading[-1]]
    main_warnings: list[str] = []
    for name in leading:
        main_warnings += warnings_of(parts[name])
    main_warnings = list(dict.fromkeys(main_warnings))

    sections = []
    models_shown = []
    for name, result in parts.items():
        model = record(result, "model")
        if model in models_shown:
            section = _section(name, result, model={})
        else:
            section = _section(name, result, model)
            models_shown.append(model)
        # What the top of the page says is not repeated in a section.
        section["warnings"] = [line for line in warnings_of(result) if line not in main_warnings]
        section["standing"] = _section_standing(result, main)
        section["leads"] = name in leading
        section["is_aside"] = "side_analysis" in result.attrs and name not in leading
        sections.append(section)

    return _template().render(
        title=main.attrs.get("title") or "Scale transition report",
        standing=standing_sentence(main),
        warnings=main_warnings,
        grounds=grounds(main),
        sections=[section for section in sections if not section["is_aside"]],
        asides=[section for section in sections if section["is_aside"]],
        citations=_citations(parts, sections),
        version=main.attrs.get("package_version", ""),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["whole"] = _with_unbroken_numbers
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(source)


def _with_unbroken_numbers(text: str) -> Markup:
    """Escape text, and keep each number on one line with its sign and its exponent."""
    pieces = []
    position = 0
    for match in _NUMBER.finditer(text):
        number = match.group()
        if number.isalnum():
            continue  # It has no place where a line could break.
        pieces.append(escape(text[position : match.start()]))
        pieces.append(Markup('<span class="whole">{}</span>').format(number))
        position = match.end()
    pieces.append(escape(text[position:]))
    return Markup().join(pieces)


def _standings(result: xr.Dataset) -> list[str]:
    """List the kinds of number that a result rests on."""
    return [standing for standing in result.attrs.get("standing", "").split(", ") if standing]


def _section_standing(result: xr.Dataset, main: xr.Dataset) -> str:
    """Say what a section's numbers rest on, less what the top of the page has said."""
    if result is main:
        return ""
    already_stated = ["simulated"] if "simulated" in _standings(main) else []
    return standing_sentence(result, already_stated)


def _citations(parts: Mapping[str, xr.Dataset], sections: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the sources that the results record, and those that the text of the methods cites."""
    citations = set()
    for result in parts.values():
        citations.update(attribute_lines(result, "citations"))
    references: dict[str, str] = {}
    for layout in registry().offered("layout").values():
        references |= layout.references
    methods = " ".join(section["summary"].methods for section in sections)
    citations.update(cited_in(methods, references))
    return sorted(citations)


def _section(name: str, result: xr.Dataset, model: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the template shows of one part. ``model`` is empty if it was shown before."""
    if name == "result":
        title = _TITLES.get(result.attrs.get("layout", ""), "Result")
    else:
        title = name[:1].upper() + name[1:]
    summary = summarise(result)
    tables = {caption: _table(table) for caption, table in summary.tables.items() if len(table)}
    images = {caption: svg_data_url(figure) for caption, figure in plot.figures(result).items()}
    equations = _equations(result, model)
    inputs = None
    if model.get("processes"):
        inputs = _table(_model_inputs(result, model))
    return {
        "name": title,
        "summary": summary,
        "figures": images,
        "tables": tables,
        "equations": equations,
        "inputs": inputs,
    }


def _table(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table's headings, its first rows as text, and the number of rows left out."""
    columns = []
    for name in table:
        is_numeric = table[name].dtype.kind in "fiu"
        columns.append((column_heading(name), is_numeric))
    return {
        "columns": columns,
        "rows": format_table(table.head(_MOST_ROWS)),
        "more": max(len(table) - _MOST_ROWS, 0),
    }


def svg_data_url(figure: Figure) -> str:
    """Return a figure as an SVG image in a data URL. A line of very many points becomes pixels."""
    for axes in figure.axes:
        for line in axes.lines:
            point_count = len(line.get_xydata())  # type: ignore[arg-type]
            line.set_rasterized(point_count > _MOST_VECTOR_POINTS)
    buffer = io.BytesIO()
    with warnings.catch_warnings(), mpl.rc_context({"svg.hashsalt": "stt"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode("ascii")
    return f"data:image/svg+xml;base64,{encoded}"


def _equations(result: xr.Dataset, model: Mapping[str, Any]) -> list[_Equation]:
    """Return each process with its formula as MathML, and then the labels of each index."""
    equations = []
    for target, process, formula in process_rows(model):
        if target == "value":
            target = output_quantity(result)
        if formula:
            equations.append(_Equation(target, process, Markup(typeset(formula))))
        else:
            equations.append(_Equation(target, process, "Python code"))
    for letter, labels in model.get("index", {}).items():
        equations.append(_Equation(letter, "index", ", ".join(labels)))
    return equations


def _model_inputs(result: xr.Dataset, model: Mapping[str, Any]) -> pd.DataFrame:
    """Return every input of the model, with its standing. Empty columns are left out."""
    standings = [standing for standing in _standings(result) if standing != "simulated"]
    standing_of_variation = ", ".join(standings) or _DEFAULT_STANDING
    varying: Collection[str] = ()
    if "variable" in result.dims:
        varying = result["variable"].values
    undetermined = record(result, "inputs").get("undetermined", ())
    declarations = {**model["variables"], **model["parameters"]}

    rows = []
    for name in model["roles"]:
        declared = declarations.get(name, {})
        value = declared.get("value")
        standing = declared.get("standing") or _DEFAULT_STANDING
        if name in varying or value is None:
            value = "varies"
            standing = standing_of_variation
        if name in undetermined:
            value = "undetermined"
        if isinstance(value, list | dict):
            value = "swept"
        rows.append(
            {
                "name": name,
                "value": value,
                "units": declared.get("units", ""),
                "meaning": declared.get("description", ""),
                "standing": standing,
            }
        )
    table = pd.DataFrame(rows)
    table["value"] = [_format_value(value) for value in table["value"]]
    has_content = (table != "").any()
    return table.loc[:, has_content]


def _format_value(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.4g}"
    return value
