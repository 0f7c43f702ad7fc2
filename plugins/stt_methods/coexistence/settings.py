"""The keys of a study's ``[coexistence]``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import attrs

from stt_core import InputError, key
from stt_methods.landscapes.settings import LandscapeSettings

Comparison = Literal["scaled", "equal"]

Species = Sequence[str] | Mapping[str, Sequence[str]]
USUAL_MOST_YEARS = 2400


@attrs.frozen(kw_only=True, eq=False)
class Coexistence(LandscapeSettings):
    """Which species invade, for how long, and how their growth is partitioned."""

    heading = "coexistence"

    species: Species = key(
        (),
        "A state of each species; or each one's stages; or an index's letter, or some labels.",
        "[NAME=]STATE",
    )
    pairs: bool = key(False, "Take every pair on its own, with the others absent.")
    burn_in: float | None = key(None, "The time to settle. By default, as long as it takes.", "T")
    years: float | None = key(None, "The time to average over. By default, as needed.", "T")
    most_years: float = key(
        float(USUAL_MOST_YEARS), "The longest to settle, and to average, where not stated.", "T"
    )
    factors: Sequence[Sequence[str]] | Mapping[str, Sequence[str]] = key(
        (), "Inputs, or groups of them, to partition growth over.", "[NAME=]A,B", option="--factor"
    )
    responses: Mapping[str, Sequence[str]] = key(
        {}, "Each species' E and C, for the theory's terms.", "STATE=E,C"
    )
    comparison: Comparison = key("scaled", "How the theory's terms weight the residents.")
    niches: bool = key(True, "Give a pair's niche difference and fitness ratio.", in_files=False)
    called: Mapping[str, str] = key({}, "The result's name for each species.", in_files=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.pairs:
            self.refuse(
                ["factors", "responses"], "cannot go with pairs. Partition one pair on its own."
            )
        years = 1 if self.years is None else self.years
        if not ((self.burn_in or 0) >= 0 and years > 0 and self.most_years > 0):
            raise InputError("burn_in must be 0 or more, and years and most_years above 0.")
        if self.burn_in is not None and self.years is not None:
            self.refuse(["most_years"], "has no effect beside both burn_in and years. Remove it.")

    @property
    def factor_groups(self) -> dict[str, tuple[str, ...]]:
        """The inputs or derived quantities in each factor, by the factor's name."""
        if isinstance(self.factors, Mapping):
            return {name: tuple(group) for name, group in self.factors.items()}
        return {"+".join(group): tuple(group) for group in self.factors}
