"""The regional equilibria, how far spatial variation has moved them, and their stability."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Draws, Scenario
from stt_core.toolkit.results import add_warnings, best_method
from stt_methods.dynamics.equilibria import Within, equilibria_with_roots, root_finder
from stt_methods.dynamics.following import on_grid
from stt_methods.dynamics.regional import Function, RegionalModel
from stt_methods.dynamics.roots import is_stable, leading_eigenvalues, size_of
from stt_methods.dynamics.statistics.regional import RegionalStatistic, means_in


def ask_equilibria(regional: RegionalModel, within: Within) -> EquilibriaStatistic:
    """Find every equilibrium, and pair it with the mean-field one that it has moved from."""
    found, roots, means = equilibria_with_roots(regional, within)
    question = EquilibriaStatistic(found, regional, within, roots, means[::3])
    change, relative = question.changes(found.density.values)
    found = found.assign(
        change=found.density.copy(data=change),
        relative_change=found.density.copy(data=relative),
        exists=(("method", "root"), np.isfinite(means_in(found.density)[0])),
    )
    if means.size:
        curves = [_production(regional.function(one), question.means) for one in regional.methods]
        found = found.assign(
            production=(("method", "point"), curves), production_mean=("point", question.means)
        )
    return attrs.evolve(question, result=found)


def _production(function: Function, means: Array) -> Array:
    return np.asarray(function(0.0, means[None])[0])


@attrs.frozen(eq=False)
class EquilibriaStatistic(RegionalStatistic):
    """Where the estimate's equilibria lie in each draw, and whether they are stable there.

    Attributes:
        roots: Each method's roots (state, root).
        means: Where the production curve is wanted, if anywhere.
    """

    roots: Sequence[Array]
    means: Array

    @property
    def asks(self) -> list[str]:
        names = ["density", "change", "relative_change", "eigenvalue", "exists", "stable"]
        return names + (["production"] if self.means.size else [])

    @cached_property
    def _directions(self) -> list[Any]:
        pairs = zip(self.regional.methods, self.roots, strict=True)
        return [root_finder(self.regional, m, self.within).is_rising(roots) for m, roots in pairs]

    @cached_property
    def _partners(self) -> Any:
        """The mean-field root (method, root) that each has moved from, or -1."""
        partners = np.full((len(self.roots), self.result.sizes["root"]), -1)
        free = self.roots[0]
        for method, (roots, rising) in enumerate(zip(self.roots, self._directions, strict=True)):
            for at, root in enumerate(roots[: len(free)].T):
                alike = ((free.T != 0) == (root != 0)).all(axis=1)
                if len(roots) == 1 and root[0]:
                    alike &= self._directions[0] == rising[at]
                if alike.any():
                    gaps = np.abs(np.log(np.abs(free.T[alike][:, root != 0] / root[root != 0])))
                    partners[method, at] = np.flatnonzero(alike)[gaps.sum(axis=1).argmin()]
        return partners

    def changes(self, density: Array) -> tuple[Array, Array]:
        """Give the absolute and relative changes (method, root, ...) from the mean field."""
        before = np.concatenate([density[0], np.full((1, *density.shape[2:]), np.nan)])[
            self._partners
        ]
        with np.errstate(all="ignore"):
            return density - before, np.where(density == before, 0.0, density / before - 1)

    def answers(self, scenario: Scenario) -> list[Array]:
        regional = self.regional
        (count,) = scenario.batch or (1,)
        states = len(regional.observed)
        is_discrete = regional.model.time == "discrete"
        shape = (len(self.roots), self.result.sizes["root"])
        density = np.full((*shape, states, count), np.nan)
        leading = np.full((*shape, count), np.nan, complex)
        production = []
        for at, method in enumerate(regional.methods):
            finder = self.finder(scenario, method)
            function = finder.function
            means = self.roots[at][:states]
            found = finder.follow(self.roots[at], self._directions[at], count)
            small = np.where(means > 0, means, np.inf).min(axis=1, initial=np.inf)
            small = np.minimum(small, np.where(regional.observed, abs(regional.observed), 1))
            for root in range(found.shape[1]):
                density[at, root] = found[:states, root]
                leading[at, root] = leading_eigenvalues(function, found[:, root], small[:, None])
            if self.means.size:
                production.append(on_grid(partial(_production, function), self.means, count))
        exists = np.isfinite(density[:, :, 0])
        stability = size_of(leading, is_discrete), exists, is_stable(leading, is_discrete)
        return [density, *self.changes(density), *stability, *production]

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        density = draws["density"]
        notes = list[str]()
        for name in density.candidates[1:]:
            # Most of a rival's draws lack an equilibrium if the rival itself does.
            is_lacking = np.isnan(density.under(name).best).mean(axis=0) > 0.5
            if (is_lacking & result.density.notnull().values).any():
                notes.append(
                    Check.failed(
                        "Model choice",
                        f"The candidate {name} fits about as well, and lacks one of these "
                        "equilibria.",
                    )
                )
        own = result.sel(method=best_method(result))
        notes += [
            Check.failed(
                "",
                f"One equilibrium exists in only {share:.0%} of the draws, and its interval is for "
                "those alone. The data do not show that there is one.",
                quotes="exists_share",
            )
            for share in own.exists_share.values[own.exists.values]
            if share < 0.95
        ]
        return add_warnings(result, notes)
