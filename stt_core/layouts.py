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


def _with_dimensions(
    given: Mapping[str, Sequence[str]] | Sequence[str],
) -> dict[str, tuple[str, ...]]:
    if isinstance(given, Mapping):
        return {name: as_texts(dimensions) for name, dimensions in given.items()}
    return dict.fromkeys(as_texts(given), ())


@attrs.frozen(kw_only=True, eq=False)
class Layout:
    """A kind of result. Every part is optional, and a result with no layout gets plain tables.

    Attributes:
        variables: Those that it always has: their names, or the dimensions of each by name.
            Sweeps, groups, and several outputs or states add further dimensions.
        headlines: The variables by which groups are compared.
        summary: Puts a result into words and tables.
        figures: Gives a result's Matplotlib figures, by caption.
        overview: For a sweep, gives the few variables to tabulate and draw along it, each with any
            ``_interval``. By default, the headlines.
        boundary: For a sweep, gives a number that is above 0 where something holds, and is named
            after that thing; or ``None``.
        references: The sources that its summary and its draws may cite, as in
            ``{"Wu 1986": "Wu, C. F. J. (1986). ..."}``.
        precedence: If above 0, a study's result of this name is read before the terms, the highest
            first.
        finding_needs: The variables without which the summary's finding cannot stand, as when a
            parameter is undetermined. By default, the headlines.
        is_a_run: Whether it always comes from running the model, which may well have been fitted to
            field data.
        finding: Reads what an estimator found from its result, so that the estimator need only
            write ``estimate``.
        declaration: Reads the ``Declaration`` of a finding that makes none.
    """

    variables: dict[str, tuple[str, ...]] = attrs.field(factory=dict, converter=_with_dimensions)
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


_TOTALS = {
    "mean_field": (),
    "regional": ("method",),
    "transition": ("method",),
    "contribution": ("method", "term"),
}
DECOMPOSITION = Layout(
    variables={**_TOTALS, "nonlinearity": ("term",), "variation": ("term",)},
    headlines=("transition", "regional"),
    references=REFERENCES,
)
FITNESS = Layout(variables=_TOTALS)
_OWN = {"decomposition": DECOMPOSITION, "fitness": FITNESS}


def layout_named(name: str) -> Layout | None:
    """Find one of the core's two layouts, or else a plugin's."""
    return _OWN.get(name) or released.offered("layout").get(name)


def layout_of(result: xr.Dataset) -> Layout:
    """Give a result's layout. If none is registered, each answer of a question is a headline."""
    layout = layout_named(result.attrs.get("layout", ""))
    if layout or "question" not in result.attrs:
        return layout or Layout()
    return Layout(headlines=answers_in(result), precedence=1)


@attrs.frozen(eq=False)
class ReadBack(Finding, ABC):
    """A finding whose numbers can be read again, from the result on any resample."""

    result: xr.Dataset
    units: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    numbers: Numbers = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "numbers", self.numbers_in(self.result))

    @abstractmethod
    def numbers_in(self, result: xr.Dataset) -> Numbers:
        """This finding's numbers, as another result of the same estimator has them."""

    def numbers_from(self, other: Finding) -> Numbers:
        return self.numbers_in(other.result)
