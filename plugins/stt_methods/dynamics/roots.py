"""Where a regional model stands still, and whether it returns there."""

from __future__ import annotations

from itertools import product
from typing import Any

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array, root_between
from stt_methods.dynamics.following import follow_crossings, newton, on_grid, with_jacobian
from stt_methods.dynamics.function import ROUGH
from stt_methods.dynamics.moments import MomentFunction
from stt_methods.dynamics.regional import Function, function_of, with_choice

MAX_STATES = 8
_RATIOS = np.exp(0.15 * np.sinh(np.linspace(-4.8, 4.8, 28)))  # From 1/10,000 to 10,000.
_NEUTRAL = 1e-7  # An eigenvalue this close to the edge of stability does not count as stable.


@attrs.frozen(eq=False)
class RootFinder:
    """Roots are (state, root), and lie between ``low`` and ``high`` (state,).

    Those of moment equations go on with the covariances.
    """

    function: Function
    low: Array
    high: Array

    @property
    def discrete(self) -> bool:
        return self.function.regional.model.time == "discrete"

    @property
    def scale(self) -> Array:
        """A typical size for each state."""
        observed = self.function.regional.observed
        return np.minimum(np.where(observed == 0, 1.0, np.abs(observed)), self._furthest)

    @property
    def _furthest(self) -> Array:
        return np.where(self.function.regional.signed, np.maximum(self.high, -self.low), self.high)

    def change(self, states: Array) -> Array:
        """Give what is 0 at an equilibrium, for states (state, ...)."""
        equilibrium_slope = 1 if self.discrete else 0
        return np.asarray(self.function(0.0, states) - states * equilibrium_slope)

    def _change_of_one(self, means: Array) -> Array:
        return np.asarray(self.change(means[None])[0])

    def all_roots(self) -> Array:
        """Find every root: for one state on a fine grid, and for several from many starts."""
        count = len(self.low)
        if count > MAX_STATES:
            raise InputError(
                f"Equilibria are searched for at most {MAX_STATES} states, not {count}."
            )
        if isinstance(self.function, MomentFunction):
            return self._of_moments(self.function)
        signed = self.function.regional.signed
        if count == 1 and not signed[0]:
            return self._distinct(self._scan())
        faces = np.array(list(product([False, True], repeat=count))).T
        faces = faces[:, (faces | (self.low <= 0)[:, None]).all(axis=0)]
        present = np.repeat(faces, max(4, 160 // faces.shape[1]), axis=1)
        bottom = np.maximum(self.low, self.scale * 1e-2)
        top = np.minimum(self._furthest, self.scale * 1e3)
        shares = np.random.default_rng(0).random(present.shape)
        starts = present * bottom[:, None] * (top / bottom)[:, None] ** shares
        starts[signed] *= np.where(np.arange(starts.shape[1]) % 2, -1, 1)
        if self.function.method == "exact":  # Search with few points, and then refine with many.
            rough = attrs.evolve(self, function=with_choice(self.function, ROUGH))
            starts = self._distinct(rough._from_starts(starts))
        return self._distinct(self._from_starts(starts))

    def _of_moments(self, function: MomentFunction) -> Array:
        """Start from the equilibria of simpler models, with several amounts of variation."""
        methods = ["mean-field", function.method]
        simpler = [attrs.evolve(self, function=function_of(function.regional, m)) for m in methods]
        starts = function.state_at(np.hstack([finder.all_roots() for finder in simpler]))
        is_mean = np.arange(len(starts))[:, None] < len(self.low)
        starts = np.hstack([np.where(is_mean, 1, share) * starts for share in (1, 0.2, 0.01)])
        return self._distinct(self._from_starts(starts))

    def _scan(self) -> Array:
        def change(means: Array) -> Array:
            pieces = np.array_split(means, -(-len(means) // 200))
            return np.concatenate([self._change_of_one(piece) for piece in pieces])

        low = float(self.low[0])
        high = float(self.high[0])
        smallest = min(float(self.scale[0]), high) * 1e-12
        grid = np.linspace(low, min(high, max(low, 0) + 20 * float(self.scale[0])), 300)
        grid = np.unique(
            [*grid, *np.geomspace(max(low, smallest), high, 1500), *([0.0] if low < 0 else [])]
        )
        values = change(grid)
        if np.all(values[np.isfinite(values)] == 0):
            raise InputError("The state never changes, or is nowhere defined. Check the formula.")
        # Where a peak or a trough lies between grid points, two close roots may hide beside it.
        turns = 1 + np.flatnonzero(
            np.diff(np.sign(np.diff(np.nan_to_num(values, posinf=0, neginf=0))))
        )
        turns = turns[np.abs(values[turns]) < np.abs(values[turns - 1] - values[turns + 1]) * 50][
            :8
        ]
        if turns.size:
            extra = np.linspace(grid[turns - 1], grid[turns + 1], 40).ravel()
            grid, first = np.unique(np.append(grid, extra), return_index=True)
            values = np.append(values, change(extra))[first]
        ends = grid[(values == 0) & ((grid == 0) | (grid == low))]
        x = grid[values != 0]
        y = values[values != 0]
        at = np.flatnonzero(np.sign(y[:-1]) * np.sign(y[1:]) < 0)
        found = root_between(change, x[[at, at + 1],], y[[at, at + 1],])
        return np.append(ends, found[np.isfinite(found)])[None]

    def _from_starts(self, starts: Array) -> Array:
        """Keep the roots that Newton's method reaches from these starts (state, start)."""
        if not starts.size:
            return starts
        pieces = np.array_split(starts, -(-starts.shape[1] // 80), axis=1)
        roots = np.hstack([self.nearby_roots(piece, shared=True) for piece in pieces])
        return roots[:, np.isfinite(roots).all(axis=0)]

    def nearby_roots(self, starts: Array, shared: bool = False) -> Array:
        """Find the root (state, member) near each start that has the same states present, or NaN.

        With ``shared``, the members are starts for one function, and not a batch of functions.
        """
        function = self.function
        count = len(self.low)
        positive = np.pad(~function.regional.signed, (0, len(starts) - count))
        roots = newton(self.change, starts, function.sizes, positive, shared)
        is_zero = np.abs(roots[:count]) < 1e-12 * function.sizes(roots)[:count]
        roots[:count][is_zero] = 0
        known = np.nan_to_num(roots)
        means = roots[:count]
        with np.errstate(all="ignore"):
            stays_absent = ((self.change(known)[:count] == 0) | (means != 0))[positive[:count]].all(
                axis=0
            )
        is_inside = ((self.low <= means.T) & (self.high >= means.T)).all(axis=1)
        return np.where(stays_absent & is_inside & function.is_possible(known), roots, np.nan)

    def is_rising(self, roots: Array) -> Any:
        """Say whether a lone state's change crosses 0 upwards at each root. Others do not."""
        if len(roots) > 1 or not roots.size or self.function.regional.signed[0]:
            return np.zeros(roots.shape[1], bool)
        near = np.nan_to_num(roots[0])
        step = 1e-4 * np.abs(near)
        return self._change_of_one(near + step) > self._change_of_one(near - step)

    def follow(self, roots: Array, rising: Any, count: int = 1) -> Array:
        """Find a similar model's roots (state, root) in each of this one's ``count`` draws.

        The result is (state, root, draw), with NaN where a root is lost. No two become one.
        """
        found = np.full((*roots.shape, count), np.nan)
        exists = np.isfinite(roots).all(axis=0)
        if len(roots) == 1 and not self.function.regional.signed[0]:
            is_zero = roots[0] == 0
            if is_zero.any():
                found[0, is_zero] = np.where(self._change_of_one(np.zeros(count)) == 0, 0, np.nan)
            others = exists & ~is_zero
            if others.any():
                near = roots[0, others]
                change = self._change_of_one
                grid = np.unique(np.outer(near, _RATIOS).clip(self.low[0], self.high[0]))
                if len(grid) > 1:
                    values = on_grid(change, grid, count)
                    found[0, others] = follow_crossings(
                        change, grid, values, near, rising[others], ratios=True
                    )
            return found
        for at in np.flatnonzero(exists):
            found[:, at] = self.nearby_roots(np.tile(roots[:, [at]], count))
        means = found[: len(self.low)]
        known = roots[: len(self.low), :, None]
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(np.log(means / known))).sum(axis=0)
        is_same = np.isclose(means[:, :, None], means[:, None], rtol=1e-5, atol=0).all(axis=0)
        return np.where((is_same & (moves < moves[:, None])).any(axis=1), np.nan, found)

    def _distinct(self, roots: Array) -> Array:
        kept: list[Array] = []
        means = roots[: len(self.low)]
        for root in roots.T[np.lexsort([*means[::-1], (means != 0).sum(axis=0)])]:
            close = 1e-6 * self.function.sizes(root)
            if not any(np.all(np.abs(root - other) <= close) for other in kept):
                kept.append(root)
        return np.array(kept).reshape(-1, len(roots)).T

    def leading_eigenvalue(self, root: Array, nearest: Array | float = np.inf) -> complex:
        """Find one root's leading eigenvalue. Steps stay well short of the ``nearest`` root."""
        small = np.minimum(self.scale, nearest)
        return complex(leading_eigenvalues(self.function, root[:, None], small[:, None])[0])

    def size_of(self, eigenvalue: complex) -> float:
        """Return the number that decides stability."""
        return float(size_of(eigenvalue, self.discrete))

    def is_stable(self, eigenvalue: complex) -> bool:
        """Say whether small disturbances die away."""
        return bool(is_stable(eigenvalue, self.discrete))


def leading_eigenvalues(function: Function, roots: Array, small: Array) -> Any:
    """Find the Jacobian's leading eigenvalue at roots (state, member).

    ``small`` is a small amount of each state, for one that is absent.
    """
    model = function.regional.model
    is_known = np.isfinite(roots).all(axis=0)
    count = len(model.states)
    roots = np.nan_to_num(roots)
    means = np.where(roots[:count] != 0, roots[:count], 1e-2 * small)
    steps = 1e-5 * function.sizes(np.concatenate([means, roots[count:]]))
    _, slopes = with_jacobian(lambda states: function(0.0, states), roots, steps)
    exists: Any = is_known & np.isfinite(slopes).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(exists[:, None, None], slopes, 0.0))
    best = size_of(values, model.time == "discrete").argmax(axis=1)
    leading = values[np.arange(len(values)), best]
    return np.where(exists, leading.real + 1j * np.abs(leading.imag), np.nan)


def size_of(eigenvalues: Any, discrete: bool) -> Any:
    """Return the number that decides stability."""
    if discrete:
        return np.abs(eigenvalues)
    return np.real(eigenvalues)


def is_stable(eigenvalues: Any, discrete: bool) -> Any:
    """Say whether small disturbances die away."""
    return size_of(eigenvalues, discrete) < discrete - _NEUTRAL * np.maximum(
        np.abs(eigenvalues), 1e-4
    )
