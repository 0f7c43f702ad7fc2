"""Equations for the spatial means, variances and covariances of any local model.

Let x be the inputs that vary, with covariances V, and Y = F(x) the local outputs. Write Y as its
mean, plus a linear part B·(x - mean), plus a rest with covariances W. Then

    Cov(Y, x) = B·V        Cov(Y, Y) = B·V·Bᵀ + W

``quadratic`` takes B as the Jacobian and drops W and all third moments. ``exact`` takes B and W by
regression over the named distributions. A share p of a state then stays, and the rest settles by
each patch's attractiveness U, which has mean 1: N' = p·Y + (1 - p)·U·mean(Y). In continuous time,
patches are left at the rate -log(p) per time step.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stt_core import (
    Distribution,
    Gamma,
    InputError,
    Joint,
    LocalModel,
    Moments,
    Normal,
    SpatialVariation,
)
from stt_core.toolkit.distributions import Array, marginal
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.formulas import ProcessSum
from stt_methods.dynamics.closed_model import ClosedModel
from stt_methods.landscapes.limits import by_name, check_retention

_SIZES = {1: 96, 2: 18, 3: 9, 4: 6}  # Points along each variable, by the number of variables.


def _as_redraw(given: bool | Collection[str]) -> bool | Collection[str]:
    return (given,) if isinstance(given, str) else given


@attrs.frozen(kw_only=True)
class MomentEquations:
    """A closure in which variances and covariances follow their own equations.

    As in ``simulate``, a state's observed pattern is also each patch's attractiveness.

    Attributes:
        retention: The fraction that stays in its patch, for all states or by name. By default 0
            in discrete time, and 1 in continuous time.
        redraw: Draw environments and attractiveness afresh at each step: all, or those named.
        time_step: In continuous time, the time over which both of those apply.
    """

    retention: float | Mapping[str, float] | None = None
    redraw: bool | Collection[str] = attrs.field(default=False, converter=_as_redraw)
    time_step: float = 1.0

    def staying(self, model: LocalModel) -> dict[str, float]:
        """Give the retention of each state."""
        usual = float(model.time == "continuous")
        given = usual if self.retention is None else self.retention
        shares = by_name(given, model.states, usual, "state")
        return {name: check_retention(share) for name, share in shares.items()}

    def mixes_at_once(self, model: LocalModel) -> bool:
        """Say whether dispersal is infinitely fast, which leaves the closure of constant CV."""
        staying = list(self.staying(model).values())
        if model.time == "continuous" and any(staying) and not all(staying):
            raise InputError("In continuous time, give every state a retention above 0, or none.")
        return model.time == "continuous" and not any(staying)

    def can_be_exact(self, variation: SpatialVariation, states: Sequence[str] = ()) -> bool:
        """Say whether each variable has a distribution that can take any variance."""
        known = {*_laws(variation), *_taken_as_gamma(variation, states)}
        return known == set(variation.names) and variation.has_distribution

    def describe(self, model: LocalModel) -> dict[str, str]:
        """Give what a result records for each state."""
        if self.redraw is True:
            how = "redrawn"
        elif self.redraw:
            how = "partly redrawn"
        else:
            how = "fixed"
        return {
            name: f"moment equations, with retention {share:g} and a {how} environment"
            for name, share in self.staying(model).items()
        }

    def notes(self, model: LocalModel, variation: SpatialVariation) -> Iterator[str]:
        """Give warnings for any result that uses these equations."""
        if self.retention is None:
            taken = "none" if model.time == "continuous" else "all"
            yield f"No retention was given, so {taken} of each state disperses. Set retention."
        if variation.has_distribution and not self.can_be_exact(variation, model.states):
            lacking = ", ".join(sorted({*variation.names} - {*_laws(variation)}))
            yield (
                "Exact moment equations need a distribution that can take any variance, and "
                f"{lacking} has none. So these are quadratic. Name one, such as gamma."
            )
        elif variation.has_distribution:
            shaped = _taken_as_gamma(variation, model.states)
            if shaped:
                yield (
                    f"Moment equations move the variance, so they take {' and '.join(shaped)} to "
                    "be gamma, and not as surveyed. Name a distribution, to confirm or change that."
                )
        moving = [
            n for n, share in self.staying(model).items() if share < 1 and n in variation.names
        ]
        for name in filter(variation.is_proportion, moving):
            yield (
                f"{name} is a proportion, but its dispersers settle by a fixed attractiveness, "
                "which can take patches above 1. The default closure cannot."
            )
        if variation.measured:
            yield "Moment equations work out their own covariances, and leave out measured ones."


def _laws(variation: SpatialVariation) -> dict[str, Distribution]:
    """Find the inputs that have a distribution of their own, which can take any variance."""
    if variation.seen_by("") is not variation:
        raise InputError("Moment equations need one acts_at for all processes.")
    laws = {name: marginal(variation, name) for name in variation.names}
    return {name: law for name, law in laws.items() if law and not law.is_discrete}


def _taken_as_gamma(variation: SpatialVariation, states: Sequence[str]) -> list[str]:
    """Name the states whose survey has a shape of its own, such as a mixture."""
    unnamed = (name for name in states if name in variation.names)
    return [n for n in unnamed if variation.part_with(n).levels and not marginal(variation, n)]


class Local(NamedTuple):
    """The outputs' means (..., output), and B and W of the module's equations."""

    mean: Array
    slopes: Array
    rest: Array


@attrs.frozen(eq=False)
class MomentFunction:
    """``f(t, y)``, where ``y`` holds the states' means and then the covariances in ``names``."""

    regional: ClosedModel
    method: str
    settings: MomentEquations

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The states, then the environments."""
        states = self.regional.model.states
        return (*states, *(name for name in self.regional.variation.names if name not in states))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The inputs, then each state's attractiveness."""
        return (*self.inputs, *(f"U_{name}" for name in self.regional.model.states))

    @cached_property
    def staying(self) -> Array:
        """The retention of each state."""
        return np.array(list(self.settings.staying(self.regional.model).values()), dtype=float)

    @cached_property
    def _sources(self) -> tuple[str, ...]:
        """The variable of the observed variation that each of ``variables`` takes after."""
        return (*self.inputs, *self.regional.model.states)

    @cached_property
    def lasting(self) -> Array:
        """1 for each of ``variables`` that is not drawn afresh."""
        redraw = self.settings.redraw
        names = self.regional.variation.names
        redrawn = names if redraw is True else tuple(redraw or ())
        require_known("varying input", redrawn, names)
        lasting = np.array([name not in redrawn for name in self._sources], dtype=float)
        lasting[: len(self.staying)] = 1
        return lasting

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The covariances that change and that matter, as positions among ``variables``."""
        states = len(self.staying)
        inputs = len(self.inputs)
        is_discrete = self.regional.model.time == "discrete"
        partners = list(range(inputs))
        for at, share in enumerate(self.staying):
            is_remembered = self.staying.any() and self.lasting[inputs + at]
            varies = self._sources[at] in self.regional.variation.names
            if share < 1 and varies and (is_remembered or not is_discrete):
                partners.append(inputs + at)
        return [(i, j) for i in range(states) for j in partners if j >= i]

    @property
    def names(self) -> tuple[str, ...]:
        """What ``y`` holds."""
        both = [(self.variables[i], self.variables[j]) for i, j in self.pairs]
        moments = (f"Var({a})" if a == b else f"Cov({a},{b})" for a, b in both)
        return (*self.regional.model.states, *moments)

    @cached_property
    def observed_covariance(self) -> Array:
        """The covariances (..., variable, variable), with each state relative to its mean."""
        variation = self.regional.variation
        means = self.regional.means
        states = len(self.staying)

        def entry(first: str, second: str) -> Any:
            if not {first, second} <= set(variation.names):
                return 0.0
            sizes = [means[name] for name in (first, second) if name in self.inputs[:states]]
            if any(np.any(size <= 0) for size in sizes):
                raise InputError("Moment equations need each varying state's mean to be above 0.")
            return variation.covariance_of(first, second) / np.prod(np.broadcast_arrays(*sizes), 0)

        entries = np.broadcast_arrays(*(entry(a, b) for a in self._sources for b in self._sources))
        return np.stack(entries, axis=-1).reshape(*entries[0].shape, *[len(self._sources)] * 2)

    @cached_property
    def constant_covariance(self) -> Array:
        """The observed covariances, less any between a lasting variable and a redrawn one."""
        return np.asarray(self.observed_covariance * np.equal.outer(self.lasting, self.lasting))

    def state_at(self, means: ArrayLike) -> Array:
        """Return the ``y`` that has these means, with the observed CVs and correlations."""
        means = np.asarray(means, dtype=float)
        scales = [*means, *[1.0] * (len(self.variables) - len(means))]
        moments = [
            self.observed_covariance[..., i, j] * scales[i] * scales[j] for i, j in self.pairs
        ]
        return np.array(np.broadcast_arrays(*means, *moments))

    def sizes(self, state: Array) -> Array:
        """Return the scale of each part of ``y``."""
        means = (np.abs(state[: len(self.staying)]).T + self.regional.signed).T
        spread = np.moveaxis(np.sqrt(np.diagonal(self.observed_covariance, 0, -2, -1)), -1, 0)
        scales = [*means, *np.where(spread > 0, spread, 1.0)[len(means) :]]
        return np.array(
            np.broadcast_arrays(*means, *(scales[i] * scales[j] for i, j in self.pairs))
        )

    def covariance(self, state: Array) -> Array:
        """Return the matrix (..., variable, variable) that ``y`` stands for."""
        states = len(self.staying)
        count = len(self.variables)
        matrix = np.array(
            np.broadcast_to(self.constant_covariance, (*state.shape[1:], count, count))
        )
        matrix[..., :states, :] = matrix[..., :, :states] = 0
        for value, (i, j) in zip(state[states:], self.pairs, strict=True):
            matrix[..., i, j] = matrix[..., j, i] = value
        return matrix

    def is_possible(self, state: Array) -> Any:
        """Say whether some landscape could have these moments."""
        count = len(self.inputs)
        matrix = np.nan_to_num(self.covariance(state)[..., :count, :count], nan=-1.0)
        sizes = np.abs(np.stack(np.broadcast_arrays(*self._means(state).values()), axis=-1))
        sd = np.sqrt(np.abs(np.diagonal(matrix, 0, -2, -1))) + 1e-3 * sizes + 1e-100
        return np.linalg.eigvalsh(matrix / sd[..., None] / sd[..., None, :])[..., 0] > -1e-3

    def _means(self, state: Array) -> dict[str, Any]:
        own = dict(zip(self.regional.model.states, state, strict=False))
        return {name: own.get(name, self.regional.means[name]) for name in self.inputs}

    def variation_at(self, state: Array) -> SpatialVariation:
        """Return the inputs' variation, with a distribution if the method is exact."""
        matrix = self.covariance(state)
        means = self._means(state)
        variances = {n: matrix[..., at, at].clip(0) for at, n in enumerate(self.inputs)}
        laws = []
        if self.method == "exact":
            for name in self.inputs:
                # A state that varies only through others has no named distribution.
                is_density = name in self.regional.densities
                law = self._laws.get(name) or (Gamma if is_density else Normal)(name, 1.0, cv=1.0)
                mean = means[name]
                if is_density:
                    mean = np.maximum(mean, 0)
                    variances[name] = np.minimum(variances[name], 1e4 * mean**2)
                laws.append(law.rescaled({name: mean}, variances))
        covariances = {}
        for (i, first), (j, second) in combinations(enumerate(self.inputs), 2):
            most = np.sqrt(variances[first] * variances[second])
            covariances[first, second] = np.clip(matrix[..., i, j], -most, most)
        if self.method == "exact":
            return Joint(laws, covariances, _estimated=True)
        return Moments(means, variances, covariances)

    @cached_property
    def _laws(self) -> dict[str, Distribution]:
        return _laws(self.regional.variation)

    @cached_property
    def _totals(self) -> list[ProcessSum]:
        return [
            ProcessSum.of(self.regional.model, output) for output in self.regional.model.outputs
        ]

    def __call__(self, time: float, state: ArrayLike) -> Array:
        y = np.asarray(state, dtype=float)
        if y.shape[:1] != (len(self.names),):
            raise InputError(f"Give one value for each of {', '.join(self.names)}; see state_at.")
        usable = np.isfinite(y).all(axis=0)
        y = np.where(usable, y, 0.0)
        states = len(self.staying)
        inputs = len(self.inputs)
        before = self.covariance(y)
        with np.errstate(all="ignore"):
            local = self._local(y, before[..., :inputs, :inputs])
            after = self.after(np.moveaxis(y[:states], 0, -1), before, local)
        moments = [after[..., i, j] for i, j in self.pairs]
        return np.where(usable, np.array([*np.moveaxis(local.mean, -1, 0), *moments]), np.nan)

    def after(self, means: Array, before: Array, local: Local) -> Array:
        """Give the covariances (..., state, variable) after a step, or their rates of change."""
        with_all = local.slopes @ before[..., : len(self.inputs), :]  # Cov(Y, each variable)
        if self.regional.model.time == "discrete":
            return self._next(local, with_all)
        return self._rates(means, before, with_all)

    def _next(self, local: Local, with_all: Array) -> Array:
        states = len(self.staying)
        inputs = len(self.inputs)
        p = self.staying[:, None]
        pool = (1 - p) * local.mean[..., None]
        remembered = p * with_all * self.lasting
        after = remembered + pool * self.constant_covariance[..., inputs:, :]
        among_outputs = with_all[..., :inputs] @ local.slopes.mT + local.rest
        mixed = pool * remembered[..., inputs:].mT
        after[..., :states] = p * p.T * among_outputs + after[..., inputs:] * pool.mT + mixed
        return np.asarray(after)

    def _rates(self, means: Array, before: Array, with_all: Array) -> Array:
        states = len(self.staying)
        inputs = len(self.inputs)
        step = self.settings.time_step
        leaving = -np.log(self.staying)[:, None] / step
        settling = means[..., None] * before[..., inputs:, :] - before[..., :states, :]
        # What is redrawn at each step is remembered, on average, for half of one.
        forgetting = 2 * (1 - self.lasting) / step * before[..., :states, :]
        rates = with_all + leaving * settling - forgetting
        rates[..., :states] = rates[..., :states] + rates[..., :states].mT
        return np.asarray(rates)

    def _local(self, state: Array, covariance: Array) -> Local:
        values = {**self.regional.means, **self._means(state)}
        shape = state.shape[1:]
        outputs = len(self._totals)
        count = len(self.inputs)
        mean = np.zeros((*shape, outputs))
        slopes = np.zeros((*shape, outputs, count))
        for at, total in enumerate(self._totals):
            mean[..., at] = total(values)
            for i, name in enumerate(self.inputs):
                slopes[..., at, i] = total.derivative(values, name) if name in total.inputs else 0
        local = Local(mean, slopes, np.zeros((*shape, outputs, outputs)))
        if self.method == "exact":
            local, reached = self._over_distribution(state, values, local)
            covariance = covariance - reached  # What the points miss goes by the quadratic rule.
        for i, j in combinations_with_replacement(range(count), 2):
            pair = (self.inputs[i], self.inputs[j])
            spread = covariance[..., i, j]
            for at, total in enumerate(self._totals):
                if set(pair) <= set(total.inputs):
                    term = total.derivative(values, *pair) * spread / (1 + (i == j))
                    local.mean[..., at] += np.where(spread == 0, 0.0, term)
        return local

    def _over_distribution(
        self, state: Array, values: Mapping[str, Any], linear: Local
    ) -> tuple[Local, Array]:
        """Correct the linear part by regression. Also gives the points' own covariances."""
        rule = self.variation_at(state).rule(self.inputs, _SIZES.get(len(self.inputs), 4))
        shape = (*state.shape[1:], rule.weights.shape[-1])
        at = {name: np.asarray(value)[..., None] for name, value in values.items()}
        gaps = np.stack([np.broadcast_to(rule.points[n] - at[n], shape) for n in self.inputs], -2)
        outputs = [np.broadcast_to(total({**at, **rule.points}), shape) for total in self._totals]
        curved = np.stack(outputs, axis=-2) - linear.mean[..., None] - linear.slopes @ gaps
        weights = rule.weights[..., None, :]
        curved = np.where(~np.isfinite(curved) & (weights < 1e-14), 0.0, curved)
        shift = np.vecdot(curved, weights)
        curved = curved - shift[..., None]
        reached = gaps * weights @ gaps.mT
        sd = np.sqrt(np.diagonal(reached, 0, -2, -1))[..., None]
        scores = np.nan_to_num(gaps / np.where(sd > 0, sd, np.inf))
        inverse = np.linalg.pinv(scores * weights @ scores.mT, 1e-7, hermitian=True)
        fitted = curved * weights @ scores.mT @ inverse
        rest = curved - fitted @ scores
        slopes = linear.slopes + fitted / np.where(sd > 0, sd, np.inf).mT
        return Local(linear.mean + shift, slopes, rest * weights @ rest.mT), reached
