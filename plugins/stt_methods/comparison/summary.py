"""A comparison in words and tables."""

from __future__ import annotations

from typing import Any, NamedTuple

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

_DESCRIBED_MEASURES = (
    "share",
    "leading_probability",
    "relative_size",
    "curvature_cv2",
    "curvature",
    "cv2",
    "equilibrium_change",
)

# A mechanism's share, or a change in the equilibrium, that is below these is only rounding.
_LEAST_SHARE = 1e-9
_LEAST_CHANGE = 1e-7

# A term of the opposite sign is mentioned if it is more than this share of the largest term.
_NOTABLE_OPPOSITION = 0.1


def with_terms(result: xr.Dataset) -> xr.Dataset:
    """Return a comparison that has terms.

    One from release 0.3.0 or before has only mechanisms, which then stand for its terms.
    """
    if "term" in result.dims:
        return result
    as_terms = result.rename(mechanism="term").where(result.share.values > _LEAST_SHARE)
    is_present = as_terms.share.notnull()
    names = as_terms.term.broadcast_like(as_terms.share).where(is_present, "").astype(str)
    unknown_by_term = np.nan * as_terms.share
    unknown_by_system = np.nan * result.share.sum("mechanism")
    blank = xr.full_like(result.system, "")
    result = result.assign(
        term_relative_size=as_terms.relative_size,
        term_curvature=as_terms.curvature,
        term_cv2=as_terms.cv2,
        term_contribution=unknown_by_term,
        term_equilibrium_change=unknown_by_term,
        mean_field_equilibrium=unknown_by_system,
        regional_equilibrium=unknown_by_system,
        equilibrium_change=unknown_by_system,
    )
    return result.assign_coords(
        term_meaning=names, term_mechanism=names, state=blank, closure=blank
    )


class Ranking(NamedTuple):
    """One system's terms, the largest first, and the name of the measure that ranks them."""

    terms: xr.Dataset
    measure: str


def rank_terms(row: xr.Dataset) -> Ranking:
    """Rank one system's terms by their effects on the equilibrium, or else by their sizes."""
    terms = row.isel(term=np.flatnonzero(row.term_meaning != ""))
    if terms.term_equilibrium_change.notnull().any():
        measure = "term_equilibrium_change"
    else:
        measure = "term_relative_size"
    if terms[measure].notnull().any():
        values = terms[measure]
    else:
        values = terms.term_contribution
    # With a term alone, the equilibrium may be gone. Such a term ranks first.
    sizes = abs(values).fillna(np.inf).values
    return Ranking(terms.isel(term=np.argsort(-sizes, kind="stable")), measure)


def summarise_comparison(result: xr.Dataset) -> Summary:
    """Summarise a comparison, with a sentence for each system."""
    result = with_terms(result)
    measures = _table_of_measures(result)
    all_tables = {
        "Equilibria": _table_of_equilibria(result),
        "Terms": _table_of_terms(result),
        "Mechanisms": _table_of_mechanisms(measures),
    }
    tables = {title: _for_reading(table) for title, table in all_tables.items() if len(table)}

    lines = [_system_sentence(result.isel(system=index)) for index in range(result.sizes["system"])]
    lines.append(" ".join(_standing_sentences(result)))
    finding = "\n".join(lines).strip()

    notes = []
    for name in _DESCRIBED_MEASURES:
        if name in result and result[name].attrs and result[name].notnull().any():
            description = result[name].attrs["description"]
            notes.append(f"{name}: {description}.")
    notes += _caveats(result)
    return Summary(finding, tables, measures, _methods(result), tuple(notes))


def _for_reading(table: pd.DataFrame) -> pd.DataFrame:
    """Drop a table's empty columns, and mark it to be shown rounded."""
    table = table.dropna(axis="columns", how="all")
    table.attrs["rounded"] = True
    return table


def _table_of_measures(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for every mechanism of every system, with all its measures and intervals."""
    wanted_coords = (*result.dims, "standing", "method")
    result = result.drop_vars([name for name in result.coords if name not in wanted_coords])
    table = long_table(result, *_DESCRIBED_MEASURES, keep_empty=True)
    return table.rename(columns={"lower": "share_lower", "upper": "share_upper"})


def _table_of_mechanisms(measures: pd.DataFrame) -> pd.DataFrame:
    """Cut the table of measures down to the mechanisms that act, and to fewer columns."""
    acts = (measures.share > _LEAST_SHARE) | (measures.curvature_cv2.abs() > 0)
    left_out = ["equilibrium_change"]
    for name in ("equilibrium_change", "curvature_cv2", "curvature", "cv2"):
        left_out += [f"{name}_{bound}" for bound in BOUNDS]
    return measures[acts].drop(columns=left_out, errors="ignore")


def _table_of_equilibria(result: xr.Dataset) -> pd.DataFrame:
    headings = {"mean_field_equilibrium": "mean_field", "regional_equilibrium": "regional"}
    table = long_table(result, "equilibrium_change", *headings, keep_empty=True)
    table = table.dropna(subset=list(headings), how="all").rename(columns=headings)
    order = ["system", "standing", "mean_field", "regional", "equilibrium_change", "lower", "upper"]
    return table[[name for name in order if name in table]]


def _table_of_terms(result: xr.Dataset) -> pd.DataFrame:
    """Return each system's terms, grouped by mechanism."""
    table = long_table(result, "term_contribution", "term_equilibrium_change", keep_empty=True)
    table = table.dropna(subset="term_contribution")
    mechanism_codes, _ = pd.factorize(table["term_mechanism"])
    system_codes, _ = pd.factorize(table["system"])
    order = np.lexsort([mechanism_codes, system_codes])
    columns = [name for name in _TERM_HEADINGS if name in table]
    return table.iloc[order][columns].rename(columns=_TERM_HEADINGS)


def _format_percent(part: xr.Dataset, name: str, is_signed: bool = True) -> str:
    """Format a change as a percentage, with any interval. Leave out the sign if a verb gives it."""
    change = float(part[name])
    scale = 100 if is_signed or change > 0 else -100
    percent = scale * change
    low, high = sorted(scale * end for end in interval_of(part, name))
    plus = "+" if is_signed and percent > 0 else ""
    decimals = decimals_for(low, high, percent)
    if decimals is None:
        three_digits = float(f"{percent:.3g}")
        return f"{plus}{three_digits:,g}%"
    level = float(part.level)
    percent_text = format_rounded(percent, decimals)
    low_text = format_rounded(low, decimals)
    high_text = format_rounded(high, decimals)
    return f"{plus}{percent_text}% ({level:.0%} interval {low_text}% to {high_text}%)"


def _system_sentence(row: xr.Dataset) -> str:
    """Say what variation does to a system, which term does most, and which works against it."""
    system = row.system.item()
    ranking = rank_terms(row)
    term_count = ranking.terms.sizes["term"]
    if term_count == 0:
        return f"In {system}, variation has no effect."
    outcome = _equilibrium_clause(row)
    if not outcome:
        return f"In {system}, {_terms_clause(ranking)}."
    if term_count == 1:
        return f"In {system}, {outcome}; its one term is {ranking.terms.term_meaning.item()}."
    return f"In {system}, {outcome}; {_terms_clause(ranking)}."


def _terms_clause(ranking: Ranking) -> str:
    """Name the largest term, and the largest that works against it."""
    terms, measure = ranking
    largest = terms.isel(term=0)
    size = _format_term_size(largest, measure)
    clause = f"the largest term is {largest.term_meaning.item()}, "
    if measure == "term_equilibrium_change":
        clause += f"which alone gives {size}"
    elif largest[measure].notnull():
        clause += f"at {size} of the gross mean field"
    else:
        clause += f"at {size}"

    opposing = np.flatnonzero(terms[measure] / largest[measure] < -_NOTABLE_OPPOSITION)
    if opposing.size:
        opponent = terms.isel(term=opposing[0])
        opposing_size = _format_term_size(opponent, measure)
        clause += f", against {opposing_size} from {opponent.term_meaning.item()}"
    return clause


def _format_term_size(term: xr.Dataset, measure: str) -> str:
    if term[measure].notnull():
        return _format_percent(term, measure)
    if measure == "term_equilibrium_change":
        return "no equilibrium"
    return f"{float(term.term_contribution):+.3g}"


def _equilibrium_clause(row: xr.Dataset) -> str:
    """Say what variation does to the equilibrium; or nothing, if neither model's is known."""
    mean_field = float(row.mean_field_equilibrium)
    regional = float(row.regional_equilibrium)
    if np.isnan(mean_field) and np.isnan(regional):
        return ""
    state = str(row.state.item())
    has_mean_field = np.nan_to_num(mean_field) != 0
    has_regional = np.nan_to_num(regional) != 0
    if not has_mean_field and not has_regional:
        return f"{state} has no equilibrium above 0, with or without variation"
    if not has_mean_field:
        return (
            f"variation gives {state} an equilibrium of {regional:.3g}, where the mean field has "
            "none"
        )
    if not has_regional:
        return (
            f"variation leaves {state} no equilibrium above 0, against {mean_field:.3g} without it"
        )

    change = float(row.equilibrium_change)
    if abs(change) > _LEAST_CHANGE:
        verb = "raises" if change > 0 else "lowers"
        amount = _format_percent(row, "equilibrium_change", is_signed=False)
        clause = f"variation {verb} the equilibrium of {state} by {amount}"
    else:
        clause = f"variation leaves the equilibrium of {state} where it is"
    stability = str(row.regional_stability.item())
    if stability != row.mean_field_stability.item():
        return f"{clause}, and makes it {stability}"
    if stability == "unstable":
        return f"{clause}, though it is unstable"
    return clause


def _standing_sentences(result: xr.Dataset) -> list[str]:
    """Say which systems' numbers are illustrative, simulated and so on."""
    standings = result.standing.values
    sentences = []
    for standing in dict.fromkeys(standings):
        if standing:
            systems = _list_systems(result, standings == standing)
            sentences.append(f"The numbers for {systems} are {standing}.")
    return sentences


def _list_systems(result: xr.Dataset, is_listed: Any) -> str:
    return ", ".join(result.system.values[is_listed])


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


def _caveats(result: xr.Dataset) -> list[str]:
    """Say where the quadratic measures are rough, and where the terms' effects are not known."""
    caveats = []
    quadratic_error = np.abs(result.curvature_cv2 - result.relative_size).sum("mechanism")
    exact_size = np.abs(result.relative_size).sum("mechanism")
    is_rough = quadratic_error > POOR_RELATIVE_ERROR * exact_size
    if is_rough.any():
        systems = _list_systems(result, is_rough.values)
        caveats.append(f"Curvature × CV² is only a rough guide to the exact terms of {systems}.")
    keeps_equilibrium = result.equilibrium_change > -1
    lacks_effects = result.term_equilibrium_change.isnull().all("term") & keeps_equilibrium
    if lacks_effects.any():
        systems = _list_systems(result, lacks_effects.values)
        caveats.append(
            f"Each term's own effect on the equilibrium is not known for {systems}. Comparing a "
            "study file gives it, unless that has moment equations."
        )
    return caveats
