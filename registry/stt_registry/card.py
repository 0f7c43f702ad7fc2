"""The model card: all that a plugin says about its system."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import attrs

from stt_core.errors import unknown_name
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Standing, one_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from stt_core import Community, RegionalModel

Basis = Literal["reproduced", "calibrated"]


@attrs.frozen
class Claim:
    """A statement in a paper, beside our own computation of it.

    Attributes:
        source: Where the paper makes the statement, such as a table or a figure.
        quantity: What the statement is about, in words.
        published: A number, or words such as ``"+"`` or ``"stable"`` that must match exactly.
        computed: What this package gets for the same quantity.
        tolerance: The largest absolute difference that counts as agreement.
        standing: The standing of the inputs behind ``computed``.
        basis: ``"calibrated"`` if the published value was used to infer or choose an input. Such
            a claim must still hold, but does not count as reproduced.
    """

    source: str
    quantity: str
    published: float | str
    computed: float | str
    tolerance: float = 0.0
    standing: Standing = attrs.field(
        default="published", kw_only=True, validator=one_of("standing", Standing)
    )
    basis: Basis = attrs.field(default="reproduced", kw_only=True, validator=one_of("basis", Basis))

    @property
    def holds(self) -> bool:
        """Whether the computed value agrees with the published one."""
        if isinstance(self.published, str) or isinstance(self.computed, str):
            return self.published == self.computed
        return bool(abs(self.computed - self.published) <= self.tolerance)


@attrs.frozen
class Example:
    """An example study on simulated data, which ``stt demo`` writes out and runs.

    Attributes:
        study: The text of its ``study.toml``.
        tables: A function that simulates its tables, and returns them by file name.
    """

    study: str
    tables: Callable[[], Mapping[str, pd.DataFrame]]


@attrs.frozen(kw_only=True)
class ModelCard:
    """An ecological system. Making a card must be quick: costly parts are functions.

    Attributes:
        name: What commands and study files call the system, such as ``"caddisfly"``.
        title: A few words that describe it, for ``stt list``.
        summary: A sentence or two on its ecology, for ``stt show``.
        citation: The paper that it comes from.
        model: The local model that the system's name stands for.
        variation: Example variation for it.
        standing: The weakest standing among the numbers in ``model`` and ``variation``.
        variants: Further models, reached as ``SYSTEM/VARIANT``.
        candidates: The variants that ``stt fit --model SYSTEM`` ranks; else it fits ``model``.
        dynamics: Builds the regional model. Without it, a ``model`` with states is closed at
            constant CV.
        simulation: Runs the system's patch simulation, given keywords that are named as for
            ``stt_core.simulate``. Without it, one is built from the dynamics.
        community: Builds the community for ``stt coexist``, given keyword settings.
        example: A study on simulated tables, which ``stt demo`` writes out and runs.
        demo: The paper's own analysis, as results by name. It is shown after the example.
        claims: Recomputes the paper's numbers for ``stt verify``.
    """

    name: str
    title: str
    summary: str
    citation: str
    model: LocalModel
    variation: SpatialVariation
    standing: Standing = attrs.field(validator=one_of("standing", Standing))
    variants: Mapping[str, LocalModel] = attrs.field(factory=dict)
    candidates: tuple[str, ...] = ()
    dynamics: Callable[[], RegionalModel] | None = None
    simulation: Callable[..., xr.Dataset] | None = None
    community: Callable[..., Community] | None = None
    example: Example | None = None
    demo: Callable[[], Mapping[str, xr.Dataset]] | None = None
    claims: Callable[[], Iterable[Claim]] | None = None

    def __attrs_post_init__(self) -> None:
        for candidate in self.candidates:
            if candidate not in self.variants:
                raise unknown_name("candidate", candidate, self.variants)

    def variant(self, name: str | None = None) -> LocalModel:
        """Return the main model or one of its variants.

        Args:
            name: One of ``variants``. By default, the main model.

        Returns:
            The model, with the system's name and citation where it has none of its own.
        """
        if name is None:
            return self.signed(self.model)
        if name not in self.variants:
            raise unknown_name(f"variant of {self.name}", name, self.variants)
        return self.signed(self.variants[name], name)

    def signed(self, model: LocalModel, variant: str | None = None) -> LocalModel:
        """Give a model the system's name and citation, where it has none of its own.

        Args:
            model: Any local model.
            variant: If given, the name is ``SYSTEM/VARIANT``.

        Returns:
            A copy of the model.
        """
        full_name = f"{self.name}/{variant}" if variant else self.name
        changes: dict[str, Any] = {
            "name": model.name or full_name,
            "citations": model.citations or self.citation,
        }
        return attrs.evolve(model, **changes)
