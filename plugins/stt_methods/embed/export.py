"""A regional model as source code, with a heading that says what it is and how far it holds."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from stt_core import InputError, __version__
from stt_core.toolkit.formatting import format_number, require_known
from stt_core.toolkit.results import describe_model
from stt_methods.dynamics.function import RegionalFunction
from stt_methods.dynamics.graph import Code, Graph
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.trajectories import terms_at
from stt_methods.embed.languages import LANGUAGES
from stt_methods.embed.listing import Listing
from stt_registry.toolkit.summaries import process_rows

MOST_POINTS = 10_000  # Enough for a kink in one variable.
_FACTORS = np.geomspace(0.01, 100, 17)  # Of the observed means, at which the error is checked.
_ALLOWED = 1e-6


def export(regional: RegionalModel, language: str, *, method: str | None = None) -> str:
    """Write a regional model as source code, which needs nothing of this package.

    The model and any closure must be formulas. For the exact method, one fixed rule must serve at
    every mean: as it does at a constant CV, or for a lognormal, a normal or a sample.

    Args:
        regional: The local model with its variation and closure.
        language: ``c``, ``fortran``, ``r`` or ``python``.
        method: ``mean-field``, ``quadratic`` or ``exact``. By default, the best that the variation
            allows.

    Returns:
        Source that defines a function ``regional`` of the states' means, which gives what
        ``regional.function(method)`` does. Its heading says how far its error was checked.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> source = stt.export(regional, "c")
        >>> "void regional(const double *mean, double *out)" in source
        True
    """
    return source_of(regional, language, method)[0]


def source_of(
    regional: RegionalModel,
    language: str,
    method: str | None,
    origin: str = "the variation that was given",
    fitted: Collection[str] = (),
    warnings: Sequence[str] = (),
) -> tuple[str, list[str]]:
    """Give the source, and the warnings that it quotes. ``origin`` is that of the moments."""
    if not isinstance(regional, RegionalModel):
        raise InputError("Only a RegionalModel can be exported. Give the model its variation.")
    language = str(language).lower()
    require_known("language", [language], LANGUAGES)
    regional.require_simple_closure("An export")
    function = regional.function(method)
    assert isinstance(function, RegionalFunction)
    derivation = function.derivation
    model = regional.model
    graph = derivation.graph
    roots = derivation.outputs(function.terms)
    _require_formulas(graph, roots, function.method)
    meanings = {name: _described(regional, name, name in fitted) for name in model.inputs}
    accuracy, doubts = _accuracy(regional, function)
    warnings = list(dict.fromkeys([*warnings, *regional.notes, *doubts]))
    if model.time == "continuous":
        what = "rates of change"
    else:
        what = "next values"
    closures = ", ".join(f"{name}: {closure!r}" for name, closure in regional.closures.items())
    of = f" of {model.name}" if model.name else ""
    units = f" ({model.units})" if model.units else ""
    heading = [
        f"The {function.method} regional model{of}, from scale-transition {__version__}. It takes "
        f"the regional means of {', '.join(model.states)}, and gives their {what}{units}.",
        "In one patch"
        + (" (the equations are illustrative)" if model.standing == "illustrative" else "")
        + ":",
        *(f"  {to}, {name}: {text}" for to, name, text in process_rows(describe_model(model))),
        f"Its spatial moments come from {origin}, and are fixed at their estimates."
        + (f" The closure is {closures}." if closures else ""),
        accuracy,
        *(f"Warning: {warning}" for warning in warnings),
        *model.citations,
    ]
    listing = Listing(graph, LANGUAGES[language], derivation.inputs, roots, meanings)
    return LANGUAGES[language].source(listing, heading), warnings


def _require_formulas(graph: Graph, roots: Sequence[int], method: str) -> None:
    mend = " Export the quadratic method." if method == "exact" else ""
    for node in graph.needed(roots):
        kind, content, *_ = graph.nodes[node]
        if isinstance(kind, Code):
            if kind.is_users_code:
                mend = " Write it as a formula."
            raise InputError(f"This model cannot be exported: {kind.reason}.{mend}")
        if content in graph.constants:
            size = np.size(graph.constants[content].value)
        else:
            size = 0
        if kind == "name" and size > MOST_POINTS:
            raise InputError(
                f"This model cannot be exported: its average needs {size:,} points, and the "
                f"limit is {MOST_POINTS:,}. For a large table, name a distribution.{mend}"
            )


def _described(regional: RegionalModel, name: str, is_fitted: bool) -> str:
    model = regional.model
    declared = model.variables.get(name) or model.parameters.get(name)
    words = []
    if declared:
        words.append(declared.description)
        if declared.units != "1":
            words.append(declared.units)
    if name not in (*model.states, *regional.variation.names):
        standing = model.parameters[name].standing
        words.append(standing or ("estimated" if is_fitted else "supplied"))
    return "; ".join(filter(None, words))


def _accuracy(regional: RegionalModel, function: RegionalFunction) -> tuple[str, list[str]]:
    """Compare with the decomposition's own average, as each mean moves alone and as all do."""
    states = regional.model.states
    observed = regional.observed
    is_exact = function.method == "exact"
    if "exact" not in regional.methods:
        return "Its error was not checked at any means, since only the moments are known.", []
    moves = np.ones((1, len(states)))
    if len(states) > 1:
        moves = np.vstack([moves, np.eye(len(states))])
    middle = len(_FACTORS) // 2
    variation = regional.variation
    is_proportion = [name in variation.names and variation.is_proportion(name) for name in states]
    highest = np.where(is_proportion, 1.0, np.inf)
    # A fixed rule cannot give the digits of a next value that is all but 0.
    is_per_capita = is_exact and regional.model.time == "discrete"
    scale = "of the processes' summed sizes"
    if is_per_capita:
        scale += ", or of the mean if that is larger"
    errors = np.full(len(_FACTORS), np.inf)
    notes = list[str]()
    for at, factor in enumerate(_FACTORS):
        means = np.minimum(observed * factor**moves, highest).T
        try:
            found, said = terms_at(regional, means, ["exact"])
        except InputError:
            continue
        gap = np.abs(function(0.0, means) - found.regional.values[0])
        size = found.gross_mean_field.values + np.abs(found.transition.values[0])
        if is_per_capita:
            size = np.maximum(size, np.abs(means))
        errors[at] = np.max(gap / np.where(size, size, 1))
        if at == middle:
            notes += said
    is_poor = ~(errors <= (_ALLOWED if is_exact else 0.05))

    def span(low: int, high: int) -> str:
        ends = zip(
            states, np.minimum(observed * _FACTORS[[low, high], None], highest).T, strict=True
        )
        return " and ".join(
            f"{n} from {format_number(e.min())} to {format_number(e.max())}" for n, e in ends
        )

    checked = f"Its error against the exact average was checked for mean {span(0, -1)}."
    if is_poor[middle]:
        error = f"At the observed means, this model's error is {errors[middle]:.2g} {scale}."
        return checked, [*notes, error]
    low = int(max(np.flatnonzero(is_poor[:middle]) + 1, default=0))
    high = int(min(np.flatnonzero(is_poor[middle:]) + middle, default=len(_FACTORS))) - 1
    error = f"at most {errors[low : high + 1].max():.1e} {scale}"
    if not is_poor.any():
        return f"{checked} There it is {error}.", notes
    limit = f"It holds only for mean {span(low, high)}, where its error is {error}."
    return checked, [*notes, limit]
