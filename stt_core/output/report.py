"""One self-contained HTML page for a result, or for all the parts of an analysis."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from stt_core import plot
from stt_core.embed.equations import to_sympy
from stt_core.output.summaries import summarise
from stt_core.output.summaries.base import cell, heading, process_rows, standing_sentence
from stt_core.result import lines, record

_MOST_ROWS = 60


def report(parts: Mapping[str, xr.Dataset]) -> str:
    """Render the page. It has no scripts, and loads nothing from anywhere."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    main = next(iter(parts.values()))
    sections, seen = [], []
    for name, result in parts.items():
        model = record(result, "model")
        sections.append(_section(name, result, {} if model in seen else model))
        seen.append(model)
    return environment.from_string(template).render(
        title=main.attrs.get("title") or "Scale transition report",
        sections=sections,
        citations=dict.fromkeys(c for part in parts.values() for c in lines(part, "citations")),
        version=main.attrs.get("package_version", ""),
    )


def _section(name: str, result: xr.Dataset, model: Mapping[str, Any]) -> dict[str, Any]:
    summary = summarise(result)
    tables = {title: _table(table) for title, table in summary.tables.items() if len(table)}
    return {
        "name": name[:1].upper() + name[1:],
        "summary": summary,
        "standing": standing_sentence(result),
        "warnings": lines(result, "warnings"),
        "figures": {caption: _image(drawn) for caption, drawn in plot.figures(result).items()},
        "tables": tables,
        "equations": _equations(model),
        "inputs": _table(_inputs(result, model)) if model.get("processes") else None,
    }


def _table(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "columns": [(heading(name), table[name].dtype.kind in "fiu") for name in table],
        "rows": [list(map(cell, row)) for row in table.head(_MOST_ROWS).itertuples(index=False)],
        "more": max(len(table) - _MOST_ROWS, 0),
    }


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130)
    return base64.b64encode(buffer.getvalue()).decode("ascii")


def _equations(model: Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    """What each process adds to, its name, and its formula as MathML."""
    return [(target, name, _typeset(formula)) for target, name, formula in process_rows(model)]


def _typeset(formula: str | None) -> Any:
    from sympy import mathml

    if not formula:
        return "Python code"
    # The parser lets through only names and numbers, so this markup is safe.
    inside = mathml(to_sympy(formula), printer="presentation").replace(">-<", ">−<")
    return Markup(f'<math displaystyle="true">{inside}</math>')


def _inputs(result: xr.Dataset, model: Mapping[str, Any]) -> pd.DataFrame:
    """Every input of the model, with its standing."""
    marks = result.attrs.get("standing", "")
    own = "from simulated data" if "simulated" in marks else "supplied or estimated by the user"
    varying = result["variable"].values if "variable" in result.dims else ()
    rows = []
    for name in model["roles"]:
        declared = {**model["variables"], **model["parameters"]}.get(name, {})
        value, standing = declared.get("value"), declared.get("standing") or own
        if name in varying or value is None:
            value, standing = "varies", own if "simulated" in marks else marks or own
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
    return table.loc[:, (table != "").any()]
