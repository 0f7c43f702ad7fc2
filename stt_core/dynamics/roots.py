"""Where a regional model stands still, and whether it returns there."""

from __future__ import annotations

from itertools import product
from typing import Any

import attrs
import numpy as np

from stt_core.dynamics.moments import MomentFunction
from stt_core.dynamics.regional import Function, function_of
from stt_core.errors import InputError
from stt_core.numerics.optimiser import Members, minimise
from stt_core.numerics.roots import jacobian, newton
from stt_core.quantities import Array

MAX_STATES = 8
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
        return np.minimum(np.where(observed == 0, 1.0, np.abs(observed)), self.high)

    def change(self, means: Array) -> Array:
        """What is 0 at an equilibrium."""
        pieces = np.array_split(means, -(-means.shape[1] // 200), axis=1)
        return np.hstack([self.function(0.0, piece) for piece in pieces]) - means * self.discrete

    def all_roots(self) -> Array:
        """In one state, every change of sign on a fine grid. In several, ends from many starts."""
        count = len(self.low)
        if count > MAX_STATES:
            raise InputError(
                f"Equilibria are searched for at most {MAX_STATES} states, not {count}."
            )
        if isinstance(self.function, MomentFunction):
            return self._of_moments(self.function)
        if count == 1:
            return self._distinct(self._scan())
        faces = np.array(list(product([False, True], repeat=count))).T
        faces = faces[:, (faces | (self.low <= 0)[:, None]).all(axis=0)]
        present = np.repeat(faces, max(4, 160 // faces.shape[1]), axis=1)
        bottom, top = (
            np.maximum(self.low, self.scale * 1e-2),
            np.minimum(self.high, self.scale * 1e3),
        )
        shares = np.random.default_rng(0).random(present.shape)
        return self._distinct(
            self.polish(present * bottom[:, None] * (top / bottom)[:, None] ** shares)
        )

    def _of_moments(self, function: MomentFunction) -> Array:
        """Start from the equilibria of simpler models, with several amounts of variation."""
        methods = ["mean-field", function.method]
        simpler = [attrs.evolve(self, function=function_of(function.regional, m)) for m in methods]
        starts = function.state_at(np.hstack([finder.all_roots() for finder in simpler]))
        is_mean = np.arange(len(starts))[:, None] < len(self.low)
        starts = np.hstack([np.where(is_mean, 1, share) * starts for share in (1, 0.2, 0.01)])
        return self._distinct(self.polish(starts) if starts.size else starts)

    def _scan(self) -> Array:
        from scipy.optimize.elementwise import find_root

        low, high = float(self.low[0]), float(self.high[0])
        smallest = min(float(self.scale[0]), high) * 1e-12
        grid = np.linspace(low, min(high, max(low, 0) + 20 * float(self.scale[0])), 300)
        grid = np.unique([*grid, *np.geomspace(max(low, smallest), high, 1500), *[0.0] * (low < 0)])
        values = self.change(grid[None])[0]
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
            values = np.append(values, self.change(extra[None])[0])[first]
        ends = grid[(values == 0) & ((grid == 0) | (grid == low))]
        x, y = grid[values != 0], values[values != 0]
        at = np.flatnonzero(np.sign(y[:-1]) * np.sign(y[1:]) < 0)
        if not at.size:
            return np.atleast_2d(ends)
        found = find_root(lambda mean: self.change(mean.reshape(1, -1))[0], (x[at], x[at + 1]))
        # A pole or a step also changes sign, but does not pass through 0.
        real = np.abs(found.f_x) <= 1e-6 * np.maximum(np.abs(y[at]), np.abs(y[at + 1]))
        real &= np.abs(found.f_x) <= np.minimum(np.abs(y[at]), np.abs(y[at + 1]))
        return np.append(ends, found.x[real])[None]

    def polish(self, starts: Array) -> Array:
        """Newton's method on per-capita growth. States that start at 0 stay there."""
        if isinstance(self.function, MomentFunction):
            roots = nearby_roots(self.function, starts)
            means = roots[: len(self.low)].T
            return np.asarray(roots[:, ((means >= self.low) & (means <= self.high)).all(axis=1)])
        present, count = (starts != 0).T, len(starts)

        def objective(point: Array, members: Members) -> tuple[Array, Array, Array]:
            steps = 1e-7 * np.where(point != 0, point, 1.0)
            points = point + np.eye(count + 1, count, -1)[:, None] * steps
            points = np.where(present[members], points, 0.0)
            change = self.change(points.reshape(-1, count).T).T.reshape(points.shape)
            growth = np.where(present[members], change / points, 0.0)
            jacobian = np.moveaxis(growth[1:] - growth[0], 0, 1) / steps[:, :, None]
            residual = growth[0]
            return (
                np.vecdot(residual, residual) / 2,
                np.vecdot(jacobian, residual[:, None]),
                (jacobian @ jacobian.mT),
            )

        floor = np.maximum(self.low, self.scale * 1e-9)
        found = minimise(
            objective, starts.T, floor, self.high, held=~present, iterations=80, tolerance=1e-30
        )
        roots = np.where(present, found.point, 0.0).T
        with np.errstate(all="ignore"):
            # Small against the change that a nudge would make, so that units do not matter.
            here = np.abs(self.change(roots))
            nudged = [
                self.change(roots * (1 + 0.01 * np.eye(count)[:, [at]])) for at in range(count)
            ]
            still = (here <= 1e-7 * np.abs(nudged).max(axis=0)).all(axis=0)
        inside = ((roots > floor[:, None]) | ~present.T).all(axis=0)
        return np.asarray(roots[:, still & inside])

    def _distinct(self, roots: Array) -> Array:
        kept: list[Array] = []
        means = roots[: len(self.low)]
        for root in roots.T[np.lexsort([*means[::-1], (means != 0).sum(axis=0)])]:
            close = 1e-6 * self.function.sizes(root)
            if not any(np.all(np.abs(root - other) <= close) for other in kept):
                kept.append(root)
        return np.array(kept).reshape(-1, len(roots)).T

    def leading_eigenvalue(self, root: Array, nearest: Array | float = np.inf) -> complex:
        """That of one root. Steps away from 0 stay well short of ``nearest``, the next root."""
        small = np.minimum(self.scale, nearest)
        return complex(leading_eigenvalues(self.function, root[:, None], small[:, None])[0])

    def size_of(self, eigenvalue: complex) -> float:
        """The number that decides stability."""
        return float(size_of(eigenvalue, self.discrete))

    def is_stable(self, eigenvalue: complex) -> bool:
        """Whether small disturbances die away."""
        return bool(is_stable(eigenvalue, self.discrete))


def nearby_roots(function: Function, starts: Array) -> Array:
    """The equilibrium (state, member) near each start with the same states present, or NaN."""
    model = function.regional.model
    is_mean: Any = np.arange(len(starts)) < len(model.states)

    def change(states: Array) -> Array:
        return function(0.0, states) - states * (model.time == "discrete")

    roots = newton(change, starts, function.sizes, is_mean)
    with np.errstate(all="ignore"):
        # A state that is absent must stay so.
        stays: Any = (change(np.nan_to_num(roots)) == 0) | (roots != 0)
        sound: Any = stays[is_mean].all(axis=0)
    if isinstance(function, MomentFunction):
        sound &= function.is_possible(np.nan_to_num(roots))
    return np.where(sound, roots, np.nan)


def leading_eigenvalues(function: Function, roots: Array, small: Array) -> Any:
    """Of the Jacobian at roots (state, member): the largest in modulus, or in real part.

    ``small`` is a small amount of each state, for one that is absent.
    """
    model, is_known = function.regional.model, np.isfinite(roots).all(axis=0)
    count = len(model.states)
    roots = np.nan_to_num(roots)
    means = np.where(roots[:count] != 0, roots[:count], 1e-2 * small)
    steps = 1e-5 * function.sizes(np.concatenate([means, roots[count:]]))
    slopes = jacobian(lambda states: function(0.0, states), roots, steps)
    exists: Any = is_known & np.isfinite(slopes).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(exists[:, None, None], slopes, 0.0))
    best = size_of(values, model.time == "discrete").argmax(axis=1)
    leading = values[np.arange(len(values)), best]
    return np.where(exists, leading.real + 1j * np.abs(leading.imag), np.nan)


def size_of(eigenvalues: Any, discrete: bool) -> Any:
    """The number that decides stability."""
    return np.abs(eigenvalues) if discrete else np.real(eigenvalues)


def is_stable(eigenvalues: Any, discrete: bool) -> Any:
    """Whether small disturbances die away."""
    return size_of(eigenvalues, discrete) < discrete - _NEUTRAL * np.maximum(
        np.abs(eigenvalues), 1e-4
    )
