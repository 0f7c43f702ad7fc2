"""Where a regional model stands still, and whether it returns there."""

from __future__ import annotations

from itertools import product

import attrs
import numpy as np

from stt_core.dynamics.function import RegionalFunction
from stt_core.errors import InputError
from stt_core.numerics.optimiser import Members, minimise
from stt_core.quantities import Array

MAX_STATES = 8
_NEUTRAL = 1e-7  # An eigenvalue this close to the edge of stability does not count as stable.


@attrs.frozen(eq=False)
class RootFinder:
    """Roots are (state, root), and lie between ``low`` and ``high`` (state,)."""

    function: RegionalFunction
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
        turns = 1 + np.flatnonzero(np.diff(np.sign(np.nan_to_num(np.diff(values)))))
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
        for root in roots.T[np.lexsort([*roots[::-1], (roots != 0).sum(axis=0)])]:
            if not any(np.allclose(root, other, rtol=1e-6, atol=0) for other in kept):
                kept.append(root)
        return np.array(kept).reshape(-1, len(self.low)).T

    def leading_eigenvalue(self, root: Array, nearest: Array | float = np.inf) -> complex:
        """Of the Jacobian: the largest in modulus (discrete) or in real part (continuous).

        Steps away from 0 stay well short of ``nearest``, each state's smallest other root.
        """
        count = len(root)
        step = np.where(root != 0, 1e-5 * np.abs(root), 1e-7 * np.minimum(self.scale, nearest))
        # One-sided differences of second order, since densities cannot go below 0.
        points = [root[:, None] + k * np.diag(step) for k in range(3)]
        with np.errstate(all="ignore"):
            here, near, far = np.split(self.function(0.0, np.hstack(points)), 3, axis=1)
            jacobian = (4 * near - 3 * here - far) / (2 * step)
        if not np.isfinite(jacobian).all():
            return complex(np.nan)
        values = np.linalg.eigvals(jacobian.reshape(count, count))
        leading = values[np.argmax(np.abs(values) if self.discrete else values.real)]
        return complex(leading.real, abs(leading.imag))

    def size_of(self, eigenvalue: complex) -> float:
        """The number that decides stability."""
        return abs(eigenvalue) if self.discrete else eigenvalue.real

    def is_stable(self, eigenvalue: complex) -> bool:
        """Whether small disturbances die away."""
        margin = _NEUTRAL * max(abs(eigenvalue), 1e-4)
        return self.size_of(eigenvalue) < self.discrete - margin
