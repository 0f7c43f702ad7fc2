"""The pieces that all summaries use: numbers as text, long tables, and standard sentences."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.layouts import layout_of
from stt_core.numerics.bootstrap import BCA
from stt_core.quantities import decimals_for, format_number, format_rounded
from stt_core.result import best_method, record
from stt_core.variable_roles import companion, role_of, with_roles
from stt_registry.summaries.columns import Column, column_roles, with_column_roles

_STANDING_PHRASES = {
    "published": "uses published estimates",
    "inferred": "uses values inferred from published ones",
    "illustrative": "uses illustrative equations or values, which are not real estimates",
    "simulated": "comes from simulation, not from field data",
}
_STANDING_PHRASES_FOR_A_RUN = _STANDING_PHRASES | {"simulated": "comes from simulation"}

# These columns are on the same scale as the first, so they are rounded to its interval too.
_ROUNDED_WITH = {
    "transition": ("mean_field", "regional"),
    "estimate": ("std_error", "naive_estimate"),
}
# Only the differences among these matter, and three digits could hide those.
_FIVE_DIGIT_COLUMNS = ("log_likelihood", "aic", "aicc")
# A reader has these already, in the method and in the term's name.
_REPEATED_LABELS = ("averager", "first_variable", "second_variable")
_DEFAULT_LEVEL = 0.95


def standing_sentence(result: xr.Dataset, said: Collection[str] = ()) -> str:
    """Say what kind of numbers a result rests on, such as published or simulated ones.

    Args:
        result: Any result.
        said: Standings to leave out, since the reader has been told of them already.

    Returns:
        A sentence, or ``""`` if there is nothing to say, as for the user's own numbers.
    """
    phrases = _STANDING_PHRASES_FOR_A_RUN if layout_of(result).is_a_run else _STANDING_PHRASES
    clauses = []
    for standing in str(result.attrs.get("standing", "")).split(", "):
        if standing and standing not in said:
            clauses.append(phrases.get(standing, standing))
    if not clauses:
        return ""
    return "This result " + ", and ".join(clauses) + "."


def format_cell(value: Any) -> str:
    """Return a table's cell as printable text, with numbers to six significant digits."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value + 0.0:.6g}"  # Adding 0 turns -0 into 0.
    if value is None:
        return ""
    return "".join(character if character.isprintable() else " " for character in str(value))


def format_table(table: pd.DataFrame) -> list[list[str]]:
    """Turn a table into text, with as many digits as its numbers deserve.

    A number that has an interval or a Monte Carlo error is rounded to suit it. If the table has
    any interval, or its ``attrs`` has ``rounded``, the other numbers have three digits. Otherwise
    they have six.

    Args:
        table: A table, such as one from ``long_table``.

    Returns:
        The text of each cell, row by row, without the headings.
    """
    headings = [str(heading) for heading in table.columns]
    roles = column_roles(table)
    lower_columns = [column for column, role in enumerate(roles) if role == "lower"]
    error_columns = [column for column, role in enumerate(roles) if role == "error"]
    is_rounded = lower_columns or table.attrs.get("rounded")
    formatted_rows = []
    for row in table.itertuples(index=False):
        if is_rounded:
            texts = list(map(_rounded_cell, row, headings))
        else:
            texts = list(map(format_cell, row))
        for column in error_columns:
            _round_to_error(texts, row, column)
        for column in lower_columns:
            _round_to_interval(texts, row, column, headings)
        formatted_rows.append(texts)
    return formatted_rows


def _rounded_cell(value: Any, heading: str) -> str:
    """Return a cell as text, with few digits for any number that is not whole."""
    is_fraction = isinstance(value, float) and np.isfinite(value) and not value.is_integer()
    if not is_fraction:
        return format_cell(value)
    if heading in _FIVE_DIGIT_COLUMNS:
        return f"{value:.5g}"
    rounded = float(f"{value:.3g}")
    return f"{rounded:g}"  # This writes 1230, and not 1.23e+03.


def _round_to_error(texts: list[str], row: Sequence[Any], error_column: int) -> None:
    """Rewrite the texts of a Monte Carlo error and of the value before it, to suit that error."""
    value_column = error_column - 1
    value = row[value_column]
    error = row[error_column]
    if not np.isfinite(value + error):
        return
    # With these floors, an error that is only rounding shows as 0.
    precision = max(error, 1e-3 * abs(value), 1e-4)
    decimals = decimals_for(0, 2 * precision) or 0
    printed_decimals = max(decimals, 0)
    for column in (value_column, error_column):
        rounded = round(row[column], decimals) + 0.0
        texts[column] = f"{rounded:.{printed_decimals}f}"


def _round_to_interval(
    texts: list[str], row: Sequence[Any], lower_column: int, headings: list[str]
) -> None:
    """Rewrite the texts of an interval and of the value before it, to suit the interval's width."""
    value_column = lower_column - 1
    upper_column = lower_column + 1
    decimals = decimals_for(row[lower_column], row[upper_column], row[value_column])
    if decimals is None:
        return
    columns = [value_column, lower_column, upper_column]
    for heading in _ROUNDED_WITH.get(headings[value_column], ()):
        if heading in headings:
            columns.append(headings.index(heading))
    for column in columns:
        if np.isfinite(row[column]):
            texts[column] = format_rounded(row[column], decimals)


def format_with_interval(result: xr.Dataset, name: str, unit: str = "") -> str:
    """Write one number for a sentence, rounded to any interval and followed by it.

    Args:
        result: A result in which the variable is a single number.
        name: The variable.
        unit: ``"%"`` to write a proportion as a percentage.

    Returns:
        Text such as ``"2.31 (95% interval 1.90 to 2.75)"``.
    """
    factor = 100 if unit == "%" else 1
    value = factor * float(result[name])
    low, high = interval_of(result, name)
    low *= factor
    high *= factor
    decimals = decimals_for(low, high, value)
    if decimals is None:
        return f"{value:.3g}%" if unit else format_number(value)
    value_text = format_rounded(value, decimals) + unit
    low_text = format_rounded(low, decimals) + unit
    high_text = format_rounded(high, decimals) + unit
    return f"{value_text} ({format_level(result)} interval {low_text} to {high_text})"


def interval_of(result: xr.Dataset, name: str) -> tuple[float, float]:
    """Look up the interval of one number.

    Args:
        result: A result in which the variable is a single number.
        name: The variable.

    Returns:
        The lower and upper ends, which are NaN if it has no interval.
    """
    interval = companion(with_roles(result), name, "interval")
    if interval is None:
        return np.nan, np.nan
    low, high = interval.values
    return float(low), float(high)


def format_level(result: xr.Dataset) -> str:
    """Write the level of a result's intervals as a percentage.

    Args:
        result: Any result.

    Returns:
        Text such as ``"90%"``. It is ``"95%"`` if the result records no level.
    """
    inputs = record(result, "inputs")
    settings = inputs.get("intervals", inputs)
    level = settings.get("level") or _DEFAULT_LEVEL
    return f"{100 * level:g}%"


def interval_methods(result: xr.Dataset) -> str:
    """Describe how a result's intervals were made.

    Args:
        result: Any result.

    Returns:
        Sentences for a paper's methods section, or ``""`` if it has no intervals.
    """
    inputs = record(result, "inputs")
    intervals = inputs.get("intervals")
    if not intervals:
        return ""
    sources = intervals.get("sources", [])
    level = format_level(result)
    count = intervals["resamples"]
    seed = intervals.get("seed", result.attrs["seed"])
    failures_and_seed = f"({intervals['failed']} failed; seed {seed})"

    is_all_bootstrap = all(source["method"] == "bootstrap" for source in sources)
    if is_all_bootstrap:
        units = " and ".join(_format_unit_count(resampled) for resampled in intervals["units"])
        sentences = [
            f"The {level} intervals are from {BCA}, with {count} resamples of {units} "
            f"{failures_and_seed}."
        ]
    else:
        sentences = [f"Intervals are the central {level} of {count} draws {failures_and_seed}."]
        for source in sources:
            sentence = _source_sentence(source)
            if sentence not in sentences:
                sentences.append(sentence)
    if any(source.get("apart") for source in sources):
        sentences.append(
            "The survey's draws were taken to be independent of the others from its table."
        )

    has_drawn_parameters = any(source["of"] != "variation" for source in sources)
    if not intervals["refitted"] and not has_drawn_parameters:
        sentences.append("Parameters were held fixed.")
    elif is_all_bootstrap:
        sentences.append("Each refitted the chosen model.")
    sentences += _spanned_model_sentences(inputs, sources)
    return " ".join(sentences)


def _format_unit_count(source: Mapping[str, Any]) -> str:
    return f"{source['count']} {source['unit']} units"


def _method_name(source: Mapping[str, Any]) -> str:
    if source["method"] == "bootstrap":
        return BCA
    return str(source["method"])


def _source_sentence(source: Mapping[str, Any]) -> str:
    """Say where one set of draws came from."""
    sentence = f"Draws of the {source['of']} came from {_method_name(source)}"
    if source["unit"]:
        sentence += f" ({_format_unit_count(source)})"
    return sentence + "."


def _spanned_model_sentences(
    inputs: Mapping[str, Any], sources: Sequence[Mapping[str, Any]]
) -> list[str]:
    """Say which other models the intervals were widened to cover."""
    sentences = []
    shapes = inputs.get("shapes_spanned", {})
    for shape, shape_sources in shapes.items():
        sentence = f"The intervals also span those under another model of the patches ({shape})"
        methods = [_method_name(source) for source in shape_sources if source not in sources]
        if methods:
            sentence += ", whose draws came from " + " and ".join(methods)
        sentences.append(sentence + ".")
    rivals = [name for name in inputs.get("candidates_spanned", ()) if name not in shapes]
    if rivals:
        candidate_count = len(rivals) + 1
        sentences.append(
            f"The intervals span those under all {candidate_count} candidates within 4 AIC units "
            "of the best."
        )
    return sentences


def column_heading(name: Any) -> str:
    """Turn a column's name into a heading for people.

    Args:
        name: Such as ``"delta_aic"``.

    Returns:
        The name with spaces for underscores, and AIC in capitals.
    """
    return format_cell(name).replace("_", " ").replace("aicc", "AICc").replace("aic", "AIC")


def process_rows(model: Mapping[str, Any]) -> list[tuple[str, str, str | None]]:
    """List a model's processes, for a table of its equations.

    Args:
        model: A model's record, as ``record(result, "model")`` gives it.

    Returns:
        For each process, what it adds to (such as ``dN/dt``), its name and its formula. The formula
        is ``None`` for Python code. Indices and derived quantities are shown as they were written.
    """
    time = model.get("time")
    processes = model.get("processes", ())
    outputs = list(dict.fromkeys(process["output"] for process in processes))
    state_by_output = dict(zip(outputs, model.get("states") or outputs, strict=True))
    rows = []
    if model.get("written"):
        for target, name, formula in model["written"]:
            if name != "derived":
                target = _left_hand_side(target, time)
            rows.append((target, name, formula))
    else:
        for process in processes:
            target = _left_hand_side(state_by_output[process["output"]], time)
            rows.append((target, process["name"], process["formula"]))
    return rows


def _left_hand_side(state: str, time: str | None) -> str:
    if time == "continuous":
        return f"d{state}/dt"
    if time == "discrete":
        return f"next {state}"
    return state


def at_best_method(result: xr.Dataset) -> xr.Dataset:
    """Return a result for its most trustworthy method alone, if it has several."""
    if "method" not in result.dims:
        return result
    return result.sel(method=best_method(result), drop=True)


def select_with_intervals(result: xr.Dataset, *names: str) -> xr.Dataset:
    """Select some variables of a result, each with its interval or its share of the draws.

    Args:
        result: Any result.
        *names: The variables. Any that the result lacks is passed over.

    Returns:
        The result with only those variables.
    """
    result = with_roles(result)
    selected = []
    for name in names:
        variables = [
            result.get(name),
            companion(result, name, "interval"),
            companion(result, name, "share"),
        ]
        selected += [variable.name for variable in variables if variable is not None]
    return result[selected]


def long_table(result: xr.Dataset, *names: str, keep_empty: bool = False) -> pd.DataFrame:
    """Tabulate some variables of a result, with a row for each combination of labels.

    Args:
        result: Any result.
        *names: The variables. Any that the result lacks is passed over.
        keep_empty: Keep a column of labels even if all of them are ``""``.

    Returns:
        The labels' columns, and then each variable's, followed by the ends of any interval. Those
        are ``lower`` and ``upper`` for the first variable, and otherwise ``NAME_lower`` and
        ``NAME_upper``.
    """
    present_names = [name for name in names if name in result]
    columns, roles = _columns_and_roles(with_roles(result), present_names)
    table = _tabulate(columns, keep_empty)
    all_roles = {heading: roles.get(heading, "value") for heading in table.columns}
    return with_column_roles(table, all_roles)


def _columns_and_roles(
    result: xr.Dataset, names: Sequence[str]
) -> tuple[dict[str, xr.DataArray], dict[str, Column]]:
    """Return each variable and the ends of its interval by heading, and the headings' roles."""
    columns: dict[str, xr.DataArray] = {}
    roles: dict[str, Column] = {}
    taken_headings = {*names, *result.coords}
    for name in names:
        role = role_of(result[name])
        if role.kind == "error" and columns and role.of == list(columns)[-1]:
            roles[name] = "error"  # It directly follows the value that it describes.
        columns[name] = result[name]
        interval = companion(result, name, "interval")
        if interval is None:
            continue
        has_short_headings = name == names[0] and taken_headings.isdisjoint(["lower", "upper"])
        for bound in ("lower", "upper"):
            heading = bound if has_short_headings else f"{name}_{bound}"
            while heading in taken_headings:
                heading += "_"
            columns[heading] = interval.sel(bound=bound, drop=True)
            roles[heading] = bound
    return columns, roles


def _tabulate(columns: Mapping[str, xr.DataArray], keep_empty: bool) -> pd.DataFrame:
    dataset = xr.Dataset(columns).drop_vars(_REPEATED_LABELS, errors="ignore")
    if not dataset.dims:
        only_row = {name: [value.values.item()] for name, value in dataset.variables.items()}
        return pd.DataFrame(only_row)
    dims: list[Hashable] = []
    for variable in dataset.data_vars.values():
        dims += [dim for dim in variable.dims if dim not in dims]
    table = dataset.to_dataframe(dims).reset_index()
    label_headings = []
    for heading in table:
        if heading in columns:
            continue
        if keep_empty or table.empty or (table[heading] != "").any():
            label_headings.append(heading)
    return table[[*label_headings, *columns]]
