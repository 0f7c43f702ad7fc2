"""The layout of a kind of result: what it must hold, and how it is put into words and figures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import xarray as xr

from stt_core import released
from stt_core.interfaces.estimator import Declaration, Finding, Numbers
from stt_core.quantities import as_texts
from stt_core.references import REFERENCES
from stt_core.summary import Summary
from stt_core.variable_roles import answers_in


def _as_dimensions_by_variable(
    variables: Mapping[str, Sequence[str]] | Sequence[str],
) -> dict[str, tuple[str, ...]]:
    """Return the dimensions of each variable. A variable given by name alone requires none."""
    if isinstance(variables, Mapping):
        return {name: as_texts(dimensions) for name, dimensions in variables.items()}
    return dict.fromkeys(as_texts(variables), ())


@attrs.frozen(kw_only=True, eq=False)
class Layout:
    """A kind of result: what it holds, and how to summarise and draw it.

    Every field is optional. A result with no layout is summarised in plain tables.

    Attributes:
        variables: The variables that such a result always has: a list of names, or the dimensions
            of each by name. Sweeps, groups, and several outputs or states add further dimensions.
        headlines: The variables by which groups are compared.
        summary: A function that puts a result into words and tables.
        figures: A function that returns a result's Matplotlib figures, by caption.
        overview: For a sweep, a function that returns the few variables to tabulate and draw along
            it, each with its ``_interval`` if it has one. By default, the headlines are shown.
        boundary: For a sweep, a function that returns a number that is above 0 wherever some
            condition holds, and that is named after the condition. It may return ``None``.
        references: The sources that its summary and its draws may cite, as in
            ``{"Wu 1986": "Wu, C. F. J. (1986). ..."}``.
        precedence: If this is above 0, such a result comes before the terms when a study's results
            are read. The highest comes first.
        finding_needs: The variables that the summary's finding depends on. The finding is withheld
            if any of them is, as when a parameter is undetermined. By default, the headlines.
        is_a_run: Whether such a result always comes from running the model. Its numbers are then
            simulated, even though the model may well have been fitted to field data.
        finding: A function that reads a ``Finding`` from an estimator's result, so that the
            estimator need only write ``estimate``.
        declaration: A function that returns the ``Declaration`` for a finding that makes none.
    """

    variables: dict[str, tuple[str, ...]] = attrs.field(
        factory=dict, converter=_as_dimensions_by_variable
    )
    headlines: tuple[str, ...] = attrs.field(default=(), converter=as_texts)
    summary: Callable[[xr.Dataset], Summary] | None = None
    figures: Callable[[xr.Dataset], Mapping[str, Any]] | None = None
    overview: Callable[[xr.Dataset], xr.Dataset] | None = None
    boundary: Callable[[xr.Dataset], xr.DataArray | None] | None = None
    references: Mapping[str, str] = attrs.field(factory=dict)
    precedence: int = 0
    finding_needs: Sequence[str] = attrs.Factory(lambda self: self.headlines, takes_self=True)
    is_a_run: bool = False
    finding: Callable[[xr.Dataset], Finding] | None = None
    declaration: Callable[[Finding], Declaration] | None = None


_SHARED_VARIABLES = {
    "mean_field": (),
    "regional": ("method",),
    "transition": ("method",),
    "contribution": ("method", "term"),
}
DECOMPOSITION = Layout(
    variables={**_SHARED_VARIABLES, "nonlinearity": ("term",), "variation": ("term",)},
    headlines=("transition", "regional"),
    references=REFERENCES,
)
FITNESS = Layout(variables=_SHARED_VARIABLES)
_CORE_LAYOUTS = {"decomposition": DECOMPOSITION, "fitness": FITNESS}


def layout_named(name: str) -> Layout | None:
    """Return the core's layout of this name, or else a plugin's, or ``None`` if there is none."""
    if name in _CORE_LAYOUTS:
        return _CORE_LAYOUTS[name]
    return released.offered("layout").get(name)


def layout_of(result: xr.Dataset) -> Layout:
    """Find the layout that describes a result.

    Args:
        result: Any result.

    Returns:
        The layout that its ``layout`` attribute names. If none is registered, a question's result
        gets a layout in which each answer is a headline, and any other result gets an empty layout.
    """
    layout = layout_named(result.attrs.get("layout", ""))
    if layout:
        return layout
    if "question" in result.attrs:
        return Layout(headlines=answers_in(result), precedence=1)
    return Layout()


@attrs.frozen(eq=False)
class ReadBack(Finding, ABC):
    """A finding whose numbers are read from its result. A subclass writes ``numbers_in``.

    The same method then reads the numbers from the result for each resample.

    Attributes:
        result: The estimator's labelled result.
        units: The columns that mark the table's independent units. With none, each row is a unit.
        numbers: What ``numbers_in`` reads from ``result``.
    """

    result: xr.Dataset
    units: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    numbers: Numbers = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "numbers", self.numbers_in(self.result))

    @abstractmethod
    def numbers_in(self, result: xr.Dataset) -> Numbers:
        """Read the estimates from a result.

        Args:
            result: This finding's result, or the same estimator's result for a resample.

        Returns:
            The estimates, as numbers or plain arrays by name.
        """

    def numbers_from(self, other: Finding) -> Numbers:
        return self.numbers_in(other.result)
