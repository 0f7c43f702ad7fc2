"""A comparison in words and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Summary
from stt_core.toolkit.formatting import decimals_for, format_rounded
from stt_core.toolkit.results import BOUNDS, POOR_RELATIVE_ERROR
from stt_registry.toolkit.summaries import interval_of, long_table

MEASURES = ("share", "relative_size", "curvature_cv2", "curvature", "cv2")
_TERM_HEADINGS = {
    "system": "system",
    "term_mechanism": "mechanism",
    "term": "term",
    "term_contribution": "contribution",
    "lower": "lower",
    "upper": "upper",
    "term_equilibrium_change": "equilibrium_change",
    "term_equilibrium_change_lower": "change_lower",
    "term_equilibrium_change_upper": "change_upper",
}


def with_terms(result: xr.Dataset) -> xr.Dataset:
    """A comparison from release 0.3.0 or before has only mechanisms, which then stand for terms."""
    if "term" in result.dims:
        return result
    own = result.rename(mechanism="term").where(result.share.values > 1e-9)
    words = own.term.broadcast_like(own.share).where(own.share.notnull(), "").astype(str)
    nothing = np.nan * result.share.sum("mechanism")
    blank = xr.full_like(result.system, "")
    added = {f"term_{name}": own[name] for name in ("relative_size", "curvature", "cv2")}
    added |= dict.fromkeys(("term_contribution", "term_equilibrium_change"), np.nan * own.share)
    lacking = ("mean_field_equilibrium", "regional_equilibrium", "equilibrium_change")
    return result.assign(added | dict.fromkeys(lacking, nothing)).assign_coords(
        term_meaning=words, term_mechanism=words, state=blank, closure=blank
    )


def ranked_terms(row: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Give one system's terms, the largest first, and the measure that they are ranked by."""
    own = row.isel(term=np.flatnonzero(row.term_meaning != ""))
    has_effects = own.term_equilibrium_change.notnull().any()
    if has_effects:
        name = "term_equilibrium_change"
    else:
        name = "term_relative_size"
    if own[name].notnull().any():
        sizes = own[name]
    else:
        sizes = own.term_contribution
    # With a term alone, the equilibrium may be gone.
    return own.isel(term=np.argsort(-abs(sizes).fillna(np.inf).values, kind="stable")), name


def comparison(result: xr.Dataset) -> Summary:
    result = with_terms(result)
    rows = [result.isel(system=at) for at in range(result.sizes["system"])]
    labels = [name for name in result.coords if name not in (*result.dims, "standing", "method")]
    bare = result.drop_vars(labels)
    shown = ("share", "leading_probability", *MEASURES[1:], "equilibrium_change")
    tidy = long_table(bare, *shown, keep_empty=True)
    tidy = tidy.rename(columns={"lower": "share_lower", "upper": "share_upper"})
    mechanisms = tidy[(tidy.share > 1e-9) | (tidy.curvature_cv2.abs() > 0)]
    left_out = [
        "equilibrium_change",
        *_ends("equilibrium_change", "curvature_cv2", "curvature", "cv2"),
    ]
    tables = {
        "Equilibria": _equilibria(result),
        "Terms": _terms(result),
        "Mechanisms": mechanisms.drop(columns=left_out, errors="ignore"),
    }
    meanings = [
        f"{name}: {result[name].attrs['description']}."
        for name in shown
        if name in result and result[name].attrs and result[name].notnull().any()
    ]
    return Summary(
        "\n".join([*map(_sentence, rows), " ".join(_standings(result))]).strip(),
        {title: _for_reading(table) for title, table in tables.items() if len(table)},
        tidy,
        _methods(result),
        (*meanings, *_notes(result)),
    )


def _ends(*names: str) -> list[str]:
    """Give the headings that ``long_table`` has for the ends of these variables' intervals."""
    return [f"{name}_{bound}" for name in names for bound in BOUNDS]


def _for_reading(table: pd.DataFrame) -> pd.DataFrame:
    table = table.dropna(axis="columns", how="all")
    table.attrs["rounded"] = True
    return table


def _equilibria(result: xr.Dataset) -> pd.DataFrame:
    names = ("equilibrium_change", "mean_field_equilibrium", "regional_equilibrium")
    table = long_table(result, *names, keep_empty=True).dropna(subset=names[1:], how="all")
    table = table.rename(
        columns={"mean_field_equilibrium": "mean_field", "regional_equilibrium": "regional"}
    )
    order = ["system", "standing", "mean_field", "regional", "equilibrium_change", "lower", "upper"]
    return table[[name for name in order if name in table]]


def _terms(result: xr.Dataset) -> pd.DataFrame:
    table = long_table(result, "term_contribution", "term_equilibrium_change", keep_empty=True)
    table = table.dropna(subset="term_contribution")
    keys = [pd.factorize(table[name])[0] for name in ("term_mechanism", "system")]
    shown = [name for name in _TERM_HEADINGS if name in table]
    return table.iloc[np.lexsort(keys)][shown].rename(columns=_TERM_HEADINGS)


def _percent(part: xr.Dataset, name: str, is_signed: bool = True) -> str:
    """Give a change with any interval; without its sign, if a verb gives that."""
    sign = 1 if is_signed or float(part[name]) > 0 else -1
    value, *ends = (100 * sign * one for one in (float(part[name]), *interval_of(part, name)))
    low, high = sorted(ends)
    plus = "+" * (is_signed and value > 0)
    decimals = decimals_for(low, high, value)
    if decimals is None:
        return f"{plus}{float(f'{value:.3g}'):,g}%"
    level = float(part.level)
    (low_text, high_text) = (format_rounded(e, decimals) for e in (low, high))
    return (
        f"{plus}{format_rounded(value, decimals)}% ({level:.0%} interval {low_text}% to "
        f"{high_text}%)"
    )


def _sentence(row: xr.Dataset) -> str:
    """Say what variation does to a system, which term does most, and which works against it."""
    terms, name = ranked_terms(row)
    if not terms.sizes["term"]:
        return f"In {row.system.item()}, variation has no effect."
    first = terms.isel(term=0)
    is_alone = name == "term_equilibrium_change"

    def size(term: xr.Dataset) -> str:
        if term[name].notnull():
            return _percent(term, name)
        if is_alone:
            return "no equilibrium"
        return f"{float(term.term_contribution):+.3g}"

    outcome = _outcome(row)
    if terms.sizes["term"] == 1 and outcome:
        return f"In {row.system.item()}, {outcome}; its one term is {first.term_meaning.item()}."
    scale = "which alone gives" if is_alone else "at"
    if not is_alone and bool(first[name].notnull()):
        of = " of the gross mean field"
    else:
        of = ""
    how = f"the largest term is {first.term_meaning.item()}, {scale} {size(first)}{of}"
    against = terms.isel(term=np.flatnonzero(terms[name] / first[name] < -0.1))
    if against.sizes["term"]:
        other = against.isel(term=0)
        how += f", against {size(other)} from {other.term_meaning.item()}"
    return f"In {row.system.item()}, {outcome}{'; ' * bool(outcome)}{how}."


def _outcome(row: xr.Dataset) -> str:
    before = float(row.mean_field_equilibrium)
    after = float(row.regional_equilibrium)
    if np.isnan([before, after]).all():
        return ""
    state = str(row.state.item())
    if not np.nan_to_num(before):
        if not np.nan_to_num(after):
            return f"{state} has no equilibrium above 0, with or without variation"
        return (
            f"variation gives {state} an equilibrium of {after:.3g}, where the mean field has none"
        )
    if not np.nan_to_num(after):
        return f"variation leaves {state} no equilibrium above 0, against {before:.3g} without it"
    change = float(row.equilibrium_change)
    verb = "raises" if change > 0 else "lowers"
    moved = f"{verb} the equilibrium of {state} by {_percent(row, 'equilibrium_change', False)}"
    if abs(change) > 1e-7:
        moved = moved
    else:
        moved = f"leaves the equilibrium of {state} where it is"
    stability = str(row.regional_stability.item())
    if stability != row.mean_field_stability.item():
        return f"variation {moved}, and makes it {stability}"
    return f"variation {moved}" + (", though it is unstable" if stability == "unstable" else "")


def _standings(result: xr.Dataset) -> list[str]:
    names = result.system.values
    marks = result.standing.values
    each = filter(None, dict.fromkeys(marks))
    return [f"The numbers for {', '.join(names[marks == mark])} are {mark}." for mark in each]


def _methods(result: xr.Dataset) -> str:
    sentences = ["Terms were grouped into mechanisms by the declared roles of their variables."]
    pairs = zip(result.system.values, result.closure.values, strict=True)
    closures = "; ".join(f"{system}, {closure}" for system, closure in pairs if closure)
    if closures:
        sentences.append(
            "Each system's main equilibrium was found with all the terms, and with each alone. "
            f"The variances followed the means by these closures: {closures}."
        )
    if "bound" in result.dims:
        sentences.append(
            "Intervals come from each study's own draws, and span its supported candidates. The "
            "probability that a mechanism leads is under the best candidate. Where patches were "
            "resampled, the intervals on the mechanisms' measures tend to be a little too narrow."
        )
    return " ".join(sentences)


def _notes(result: xr.Dataset) -> list[str]:
    gaps = np.abs(result.curvature_cv2 - result.relative_size).sum("mechanism")
    is_rough = gaps > POOR_RELATIVE_ERROR * np.abs(result.relative_size).sum("mechanism")
    lacks_effects = result.term_equilibrium_change.isnull().all("term")
    notes = {
        "Curvature × CV² is only a rough guide to the exact terms of {}.": is_rough,
        "Each term's own effect on the equilibrium is not known for {}. Comparing a study file "
        "gives it, unless that has moment equations.": lacks_effects
        & (result.equilibrium_change > -1),
    }
    names = result.system.values
    return [text.format(", ".join(names[own.values])) for text, own in notes.items() if own.any()]
