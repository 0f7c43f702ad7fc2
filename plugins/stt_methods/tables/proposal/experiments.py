"""Recognising an experiment, and proposing its fit."""

from __future__ import annotations

import re

import numpy as np

from stt_core.toolkit.columns import words_in_name
from stt_methods.tables.inspection.column_names import kind_from_name
from stt_methods.tables.proposal.designs import design_of
from stt_methods.tables.proposal.draft import Draft, symbols_for
from stt_methods.tables.proposal.roles import Roles

# What is taken from a known number, what else an experiment may yield, and what it may set.
_OF_TRIALS = re.compile(r"\b(eaten|kill|consum|attacked|surv(?!ey)|dead|died|alive|germinated)")
_YIELDS = re.compile(r"\b(fitness|fecundity|seeds?|offspring|yield|growth|response|final)\b")
_SET = re.compile(r"\b(init\w*|density|offered|prey|n0|dose|conc\w*|temp\w*|neighbou?rs?|sown)\b")


def _matching(pattern: re.Pattern[str], names: list[str]) -> list[str]:
    return [name for name in names if pattern.search(" ".join(words_in_name(name)))]


def response_and_predictors(roles: Roles, *, is_listed: bool) -> tuple[str, list[str]] | None:
    """Find a response, and the columns that it may depend on, if this is an experiment.

    A table in which species seem to be listed is one only if its columns' names say so.
    """
    values = roles.having("value")
    designed = roles.having("design")
    numeric = [
        name for name in roles.having("value", "design", "label", "number") if name in roles.numbers
    ]
    treated = [name for name in roles.having("treatment") if name in roles.numbers]
    lower = {"".join(words_in_name(name)): name for name in numeric if name in (*values, *designed)}
    pairs = ([("y", "x")] if len(roles.numbers) == 2 else []) + [("n1", "n0")]
    stems = (x for x in lower if not x[-1:].isdigit())  # Species sp1 and sp11 are no such pair.
    pairs += [(later, x) for x in stems for later in (f"{x}p1", f"{x}1", f"next{x}", f"{x}next")]
    for later, earlier in pairs:
        if {later, earlier} <= lower.keys() and f"{earlier}2" not in lower:
            return lower[later], [lower[earlier]]
    named = _matching(_OF_TRIALS, values) or _matching(_YIELDS, values)
    causes = [name for name in _matching(_SET, numeric) if name not in named]
    if named and (causes or "focal" in map(str.lower, roles.table)):
        # Of two outcomes that add up to the number offered, the one that is eaten is the response.
        response = min(named, key=lambda name: "alive" in name.lower())
        others = [name for name in (*designed, *values) if name not in named]
        return response, list(dict.fromkeys([*causes, *others]))
    # With no places, levels that were set in advance are treatments.
    doses = [*designed, *treated, *(n for n in causes if roles.count(n) <= len(roles.table) / 10)]
    outcomes = [name for name in values if name not in doses]
    has_places = roles.having("place") or roles.positions or is_listed
    if (
        doses
        and outcomes
        and not has_places
        and (not roles.has_compound_key or {*doses} & {*roles.marks})
    ):
        response = min(outcomes, key=lambda name: kind_from_name(name) == "measure")
        return response, list(dict.fromkeys([*doses, *(n for n in outcomes if n != response)]))
    return None


def propose_fit(draft: Draft, roles: Roles, response: str, predictors: list[str]) -> None:
    """Fill in a fit, and show where the field's variation would go."""
    draft.kind = "an experiment"
    draft.names = symbols_for(predictors)
    fit = "[[fit]]"
    draft.guess(fit, "response", response, "this is what the model predicts.", [response])
    draft.findings.append(f"Response (a guess): {response}.")
    observed = roles.numbers[response]
    known = roles.known(response)
    is_counted = (
        roles.is_whole(response) and known.min() >= 0 and kind_from_name(response) != "measure"
    )
    limits = [
        name
        for name in predictors[:1]
        if roles.is_whole(name) and not (observed > roles.numbers[name]).any()
    ]
    if is_counted and limits:
        draft.guess(fit, "error", "binomial", f"each is a number out of {limits[0]}.", [])
        draft.give(fit, "trials", limits[0])
    elif is_counted and (known.min() == 0 or known.max() < 200):
        draft.guess(fit, "error", "negbin", "these are counts, which may be clumped.", [])
    elif (
        known.min() > 0 and known.max() > 20 * known.min() and known.mean() > 1.3 * np.median(known)
    ):
        draft.guess(fit, "error", "lognormal", "errors grow with the mean.", [])
    else:
        draft.guess(fit, "error", "normal", "errors are alike in every row.", [])
    renamed = {name: column for name, column in draft.names.items() if name != column}
    if renamed:
        if predictors[0] in renamed.values():
            first = dict(list(renamed.items())[:1])
        else:
            first = {}
        if first:
            draft.give(fit, "columns", first, "The column behind this name.")
        if renamed != first:
            draft.offer(fit, "columns", renamed, "List those that the formula uses.")
    units = [name for name in design_of(roles, observed).nest[:1] if roles.count(name) >= 5]
    if units:
        draft.guess("data", "units", units[0], "rows of one unit are not independent.", units)
    # Any other column of species is the neighbours'.
    species = sorted(roles.having("species"), key=lambda name: not name.lower().startswith("foc"))
    by = [*species[:1], *(n for n in roles.having("treatment") if n not in predictors)]
    if by:
        draft.guess(
            "[averaging]", "by", by[0] if len(by) == 1 else by, "each has its own curve.", by
        )
    x = next(iter(draft.names))
    section = "# For the transition, add the field's variation: from a table, or as here."
    draft.sections[section] = [
        "# [[variation]]",
        f"# means.{x} = 10",
        f"# variances.{x} = 40",
        '# distribution = "gamma"',
    ]
