"""A regional model in each of some cells, whose means and variances a host may set."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import InputError, Rule
from stt_core.toolkit.distributions import Array, with_moments
from stt_core.toolkit.questions import require_memory
from stt_core.toolkit.results import list_terms
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.dynamics.function import FINE, RegionalFunction
from stt_methods.dynamics.graph import Program
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.rules import Average
from stt_methods.dynamics.trajectories import advance


@attrs.frozen(eq=False)
class Anchored:
    """The model, with some inputs' observed moments replaced by each cell's own.

    Attributes:
        anchors: The means and variances (cell,). A state's closure passes through them.
        sizes: The sizes of rules that have been found enough, for any other anchors to reuse.
    """

    regional: RegionalModel
    method: str
    anchors: Mapping[str, tuple[Array, Array]] = attrs.field(factory=dict)
    sizes: dict[Any, int] = attrs.field(factory=dict)

    def moments_of(self, name: str) -> tuple[Any, Any]:
        """Give the mean and the variance that an input is anchored at."""
        variation = self.regional.variation
        return self.anchors.get(name) or (
            variation.mean_of(name),
            variation.covariance_of(name, name),
        )

    def _closed(self, cells: Any) -> ClosedModel:
        means, variances = ({k: v[at][cells] for k, v in self.anchors.items()} for at in (0, 1))
        variation = with_moments(self.regional.variation, means, variances)
        return attrs.evolve(self.regional.closed, variation=variation)

    @cached_property
    def function(self) -> RegionalFunction:
        """``f(t, y)`` for all the cells."""
        plain = self.regional.function(self.method)
        assert isinstance(plain, RegionalFunction)
        if not self.anchors:
            return plain
        if len(next(iter(self.anchors.values()))[0]) == 1:
            return attrs.evolve(plain, regional=self._closed(0), choose=FINE)
        if not all(closure.vectorised for closure in self.regional.closures.values()):
            raise InputError("For cells to have their own moments, a closure must be vectorised.")
        return attrs.evolve(plain, regional=self._closed(slice(None)), choose=self._choose)

    def _choose(self, average: Average) -> tuple[int, Rule]:
        """Give every cell as many points as the one that needs most."""
        size = 0
        for name, (means, variances) in self.anchors.items():
            # The patches differ most where the variance is largest, or its ratio to the mean is.
            for spread in (variances, variances / np.where(means, means**2, np.inf)):
                key = (
                    id(average.process),
                    average.groups,
                    name,
                    np.ceil(2 * np.log2(spread.max() + 1e-300)),
                )
                if key not in self.sizes:
                    self.sizes[key] = attrs.evolve(
                        average, closed=self._closed(spread.argmax())
                    ).fewest()[0]
                size = max(size, self.sizes[key])
        numbers = 8.0 * len(means) * size ** sum(map(len, average.groups))
        require_memory(numbers, "An exact average in every cell", 'Use method = "quadratic".')
        return size, average.rule_at(None, size)

    @cached_property
    def parts(self) -> Program:
        """Gives each variance; and then for each state, the mean field and each term."""
        derivation = self.function.derivation
        model = self.regional.model
        terms = list_terms(model, self.regional.variation.names)
        columns = [derivation.outputs(())]
        columns += [derivation.outputs(self.function.terms & {one}, False) for one in terms]
        roots = [*derivation.variances().values(), *np.transpose(columns).ravel().tolist()]
        return Program(derivation.graph, derivation.inputs, roots)


@attrs.frozen(eq=False)
class Cells:
    """The model, and the ``means`` (cell,) of the states and of the other inputs that vary."""

    anchored: Anchored
    means: Mapping[str, Array]

    @classmethod
    def as_observed(cls, regional: RegionalModel, method: str | None, count: int) -> Cells:
        """Start every cell at the observed means."""
        names = dict.fromkeys([*regional.variation.names, *regional.model.states])
        means = {name: np.full(count, regional.closed.means[name], float) for name in names}
        return cls(Anchored(regional, regional.function(method).method), means)

    @property
    def _states(self) -> Array:
        return np.array([self.means[name] for name in self.anchored.regional.model.states])

    def changed(self, means: Mapping[str, Array], variances: Mapping[str, Array]) -> Cells:
        """Take in new values, which are NaN for the cells that keep their own."""
        regional = self.anchored.regional
        anchors = {}
        now = {name: _or(means.get(name, np.nan), old) for name, old in self.means.items()}
        for name in regional.variation.names:
            is_state = name in regional.closures
            if name not in variances and (is_state or name not in means):
                continue
            variance = variances.get(name, np.nan * now[name])
            if name in regional.closed.densities:
                if np.any((now[name] == 0) & (variance > 0)):
                    raise InputError(f"{name} cannot have a variance where its mean is 0.")
                variance = np.where(now[name] == 0, np.nan, variance)  # That says nothing of it.
            old_mean, old_variance = self.anchored.moments_of(name)
            mean = np.where(is_state & np.isnan(variance), old_mean, now[name])
            anchors[name] = mean, _or(variance, old_variance)
        every = {**self.anchored.anchors, **anchors}
        return Cells(attrs.evolve(self.anchored, anchors=every) if anchors else self.anchored, now)

    def advanced(self, times: Array) -> Cells:
        """Run the states through these times."""
        anchored = self.anchored
        end = advance(anchored.function, self._states, times)[0][:, -1]
        if not np.isfinite(end).all():
            if end.shape[1] > 1:
                cell = f" in cell {np.isfinite(end).all(axis=0).argmin()}"
            else:
                cell = ""
            raise InputError(f"The {anchored.method} model goes negative or diverges{cell}.")
        return Cells(
            anchored, {**self.means, **dict(zip(anchored.regional.model.states, end, strict=True))}
        )

    def parts(self) -> tuple[dict[str, Array], Array]:
        """Give the variances; and (state, part, cell) the mean field and then each term."""
        names = self.anchored.regional.variation.names
        found = self.anchored.parts(self._states)
        if not np.isfinite(found).all():
            raise InputError("The model is undefined at these means and variances.")
        by_state = found[len(names) :].reshape(len(self._states), -1, found.shape[-1])
        return dict(zip(names, found, strict=False)), by_state


def _or(values: Any, others: Any) -> Array:
    return np.asarray(np.where(np.isnan(values), others, values))
