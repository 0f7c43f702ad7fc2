"""Ranking candidates by AIC (Burnham & Anderson 2002)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, LocalModel
from stt_core.toolkit.results import describe_model

SUPPORTED_DELTA_AIC = 4.0
"""A candidate within this many AIC units of the best cannot be set aside."""


@attrs.frozen(eq=False)
class Ranking:
    """The candidates that could be fitted, in order of AIC.

    Attributes:
        results: Each candidate's result by its name, the best first.
        is_contest: Whether several were tried, even if only one could be fitted.
    """

    results: Mapping[str, xr.Dataset]
    is_contest: bool

    @classmethod
    def of(cls, results: Mapping[str, xr.Dataset], tried_count: int) -> Ranking:
        """Put the results in order. ``tried_count`` includes candidates whose fit failed."""
        best_first = sorted(results, key=lambda name: float(results[name].aic))
        return cls({name: results[name] for name in best_first}, is_contest=tried_count > 1)

    @property
    def names(self) -> list[str]:
        """The candidates' names, the best first."""
        return list(self.results)

    @property
    def best(self) -> str:
        """The name of the best candidate."""
        return self.names[0]

    @property
    def rivals(self) -> list[str]:
        """The names of the other candidates that the data support."""
        highest_aic = self.results[self.best].aic + SUPPORTED_DELTA_AIC
        return [name for name in self.names[1:] if self.results[name].aic <= highest_aic]

    def dataset(self) -> xr.Dataset:
        """Stack the results along ``model``, and add the differences in AIC and the AIC weights."""
        if not self.is_contest:
            return self.results[self.best]
        parameters: list[str] = []
        for result in self.results.values():
            parameters.extend(result.parameter.values)
        dataset = xr.concat(self.results.values(), "model", join="outer")
        # The join sorts the parameters. Put them back in the order in which they first appear.
        dataset = dataset.sel(parameter=list(dict.fromkeys(parameters)))
        dataset = dataset.assign_coords(model=np.array(self.names, dtype=str))
        for criterion in ("aic", "aicc"):
            with np.errstate(invalid="ignore"):
                delta = dataset[criterion] - dataset[criterion].min()
            relative_likelihood = np.exp(-delta / 2)
            dataset[f"delta_{criterion}"] = delta
            dataset[f"{criterion}_weight"] = relative_likelihood / relative_likelihood.sum()
        return dataset

    def checks(self, warnings: Mapping[str, Iterable[str]]) -> Iterator[str]:
        """Yield each candidate's warnings, and then a check that says how clear the choice is.

        If there are several candidates, each warning starts with the name of its own.
        """
        for name, candidate_warnings in warnings.items():
            for warning in candidate_warnings:
                check = Check.of(warning)
                if self.is_contest:
                    check = check.reworded(f"{name}: {check}", candidate=name)
                yield check
        aics = [float(result.aic) for result in self.results.values()]
        if len(aics) > 1:
            lead = aics[1] - aics[0]
            message = f"{self.best} is the best of {len(aics)}, by {lead:.1f} AIC units."
            yield Check.passed("Model choice", message)

    def record(self, models: Mapping[str, LocalModel]) -> dict[str, Any]:
        """Return what a result records of the candidates: the best, and the processes of each."""
        processes = {name: describe_model(models[name])["processes"] for name in self.results}
        return {"best": self.best, "candidates": processes}
