"""Ranking candidates by AIC (Burnham & Anderson 2002)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, LocalModel
from stt_core.toolkit.results import describe_model

SUPPORTED = 4.0
"""A candidate within this many AIC units of the best cannot be set aside."""


@attrs.frozen(eq=False)
class Ranking:
    """Each candidate's own result, best first.

    Attributes:
        is_contest: Whether several were tried, even if only one could be fitted.
    """

    parts: Mapping[str, xr.Dataset]
    is_contest: bool

    @classmethod
    def of(cls, parts: Mapping[str, xr.Dataset], tried: int) -> Ranking:
        """Put the results in order."""
        return cls(dict(sorted(parts.items(), key=lambda item: float(item[1].aic))), tried > 1)

    @property
    def best(self) -> str:
        """The name of the first."""
        return next(iter(self.parts))

    @property
    def rivals(self) -> list[str]:
        """The others that the data support."""
        limit = self.parts[self.best].aic + SUPPORTED
        return [
            name for name, part in self.parts.items() if name != self.best and part.aic <= limit
        ]

    def dataset(self) -> xr.Dataset:
        """Stack the results, and compare their AICs."""
        parts = self.parts.values()
        if not self.is_contest:
            return self.parts[self.best]
        order = list(dict.fromkeys(name for part in parts for name in part.parameter.values))
        dataset = xr.concat(parts, "model", join="outer").sel(parameter=order)
        dataset = dataset.assign_coords(model=np.array(list(self.parts), dtype=str))
        for criterion in ("aic", "aicc"):
            with np.errstate(invalid="ignore"):
                delta = dataset[criterion] - dataset[criterion].min()
            support = np.exp(-delta / 2)
            dataset[f"delta_{criterion}"] = delta
            dataset[f"{criterion}_weight"] = support / support.sum()
        return dataset

    def checks(self, warnings: Mapping[str, Iterable[str]]) -> Iterator[str]:
        """Say whose each candidate's warnings are, and how clear the choice is."""
        for name, said in warnings.items():
            for warning in map(Check.of, said):
                about = {"candidate": name}
                yield (
                    warning.reworded(f"{name}: {warning}", **about) if self.is_contest else warning
                )
        aics = [float(part.aic) for part in self.parts.values()]
        if len(aics) > 1:
            lead = f"{self.best} is the best of {len(aics)}, by {aics[1] - aics[0]:.1f} AIC units."
            yield Check.passed("Model choice", lead)

    def record(self, models: Mapping[str, LocalModel]) -> dict[str, Any]:
        """Give what a result records of the candidates."""
        processes = {name: describe_model(models[name])["processes"] for name in self.parts}
        return {"best": self.best, "candidates": processes}
