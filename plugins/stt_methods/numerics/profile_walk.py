"""The search for one end of a profile-likelihood interval.

A walk holds one parameter further and further from its optimum, while the others are fitted again.
Once the loss has risen past the target, the walk closes in on the crossing. It only chooses where
to fit next: ``profiles.py`` makes the fits, for all the walks in one batch.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Flags

_ROOT_TOLERANCE = 1e-6
_LEAST_ROOT = 1e-3  # Below this, the profile has hardly risen.
_MOST_RETRIES = 3
_NEXT_TO_ZERO = 1e-2  # As a share of the parameter's value at the optimum.
_LOG_OF_SMALLEST_FLOAT = -690  # Roughly.


class Stop(NamedTuple):
    """The best fit with one parameter held at some distance from its optimum.

    Attributes:
        distance: How far out the parameter was held.
        root: The square root of the loss's rise as a share of the target. It is 1 at the interval's
            end, and is proportional to the distance if the loss is a parabola.
        point: All the parameters.
    """

    distance: float
    root: float
    point: Array


@attrs.define(eq=False)
class Walk:
    """One parameter's way out from the optimum in one direction, and back in to the crossing.

    Attributes:
        parameter: The parameter's index.
        side: -1 downwards, and 1 upwards.
        origin: The parameter's value at the optimum.
        room: The distance to the bound.
        guess: The distance to the interval's end if the loss were a parabola.
        path: The stops inside the interval, outwards.
        in_logs: Whether distances are in logs, for an end that may be many decades nearer to 0.
        distance: Where to fit next.
        outside: The nearest stop beyond the interval, once there is one.
        first_start: Where the first fit begins, if not at the optimum.
        end: The distance to the interval's end, once it is found.
        turns: How many fits have been recorded.
        retries: How many of them were repeated because the profile seemed to jump.
    """

    parameter: int
    side: float
    origin: float
    room: float
    guess: float
    path: list[Stop]
    in_logs: bool = False
    distance: float = attrs.field(init=False)
    outside: Stop | None = None
    first_start: Array | None = None
    end: float | None = None
    turns: int = 0
    retries: int = 0

    def __attrs_post_init__(self) -> None:
        self.distance = min(self.guess / 3, self.room)

    def skip_to_furthest(self, points: Array) -> None:
        """Make the first fit at the furthest out of these points."""
        distances = self.side * (points[:, self.parameter] - self.origin)
        if distances.size and distances.max() > 0:
            self.distance = float(distances.max())
            self.first_start = points[distances.argmax()]

    def value_at(self, distance: float) -> float:
        """Return the parameter's value that far out."""
        if self.in_logs:
            return float(self.origin * np.exp(-distance))
        return self.origin + self.side * distance

    @property
    def distance_to_end(self) -> float:
        """The distance to the interval's end, as well as it is known."""
        if self.end is not None:
            return self.end
        if self.outside is None:
            return self.room
        return min(self.outside.distance, self.room)

    def restart_in_logs(self) -> Walk | None:
        """Return a new walk on a log scale if this one ended next to 0, to tell how near."""
        end_value = self.value_at(self.distance_to_end)
        is_next_to_zero = abs(end_value) < _NEXT_TO_ZERO * abs(self.origin)
        kept_its_sign = self.path[-1].point[self.parameter] * np.sign(self.origin) > 0
        if self.outside is None or not is_next_to_zero or not kept_its_sign:
            return None
        path = []
        for stop in self.path:
            log_distance = np.log(self.origin / stop.point[self.parameter])
            path.append(stop._replace(distance=log_distance))
        room = np.log(abs(self.origin)) - _LOG_OF_SMALLEST_FLOAT
        guess = 3.3 * path[-1].distance + 1  # The first fit, a third as far, is just past the path.
        return Walk(self.parameter, self.side, self.origin, room, guess, path, in_logs=True)

    def start(self) -> Array:
        """Return where the next fit should begin, by extending the ridge on a log scale."""
        if self.first_start is not None and self.turns == 0:
            return self.first_start
        last = self.path[-1].point
        point = last.copy()
        point[self.parameter] = self.value_at(self.distance)
        if len(self.path) == 1:
            return point
        with np.errstate(all="ignore"):
            trend = np.log(last / self.path[-2].point)
            stride = np.log(point / last)[self.parameter]
            extrapolated = last * np.exp(trend * stride / trend[self.parameter])
        is_gentle = np.abs(trend) < 3 + 2 * np.abs(trend[self.parameter])
        follows_trend = is_gentle & np.isfinite(extrapolated) & (extrapolated != 0)
        follows_trend[self.parameter] = False
        return np.where(follows_trend, extrapolated, point)

    def scaled_start(self, is_loose: Flags) -> Array:
        """Return another start, with the loosely known parameters in their last proportions."""
        last = self.path[-1].point
        value = self.value_at(self.distance)
        factor = value / (last[self.parameter] or 1.0)
        point = np.where(is_loose, last * factor, last)
        point[self.parameter] = value
        return point

    def record(self, root: float, point: Array) -> None:
        """Take in the fit at the present distance, and choose the next distance or finish."""
        self.turns += 1
        stop = Stop(self.distance, root, point)
        if root < 1:
            self.path.append(stop)
        elif stop.distance < np.inf:
            self.outside = stop
        else:
            self.outside = None

        is_at_crossing = abs(root - 1) < _ROOT_TOLERANCE
        is_at_bound = self.path[-1].distance >= self.room
        if is_at_crossing or is_at_bound:
            self.end = self.distance
        elif self.outside is not None:
            self._close_in(self.path[-1], self.outside)
        elif self._levels_off():
            self.end = self.room
        else:
            self._go_further(root)

    def _go_further(self, root: float) -> None:
        """Aim just past where a parabola would cross, with bolder strides as the turns go by."""
        growth_to_crossing = 1.05 / max(root, _LEAST_ROOT)
        least_growth = 1.05 + self.turns / 8
        most_growth = 2 + self.turns / 4
        growth = np.clip(growth_to_crossing, least_growth, most_growth)
        self.distance = min(self.path[-1].distance * growth, self.room)

    def _close_in(self, inside: Stop, outside: Stop) -> None:
        """Narrow the gap between the stops on either side of the interval's end."""
        gap = outside.distance - inside.distance
        jumps = gap < 0.05 * outside.distance and 1.2 * inside.root < outside.root < np.inf
        # Interpolation creeps where the profile is far from a parabola. Halving the gap does not.
        should_halve = outside.root > 3 or (self.turns > 8 and self.turns % 2 == 1)
        if jumps and self.retries < _MOST_RETRIES:
            # A jump may only mean that the fit out there began from too far away.
            self.distance = outside.distance
            self.outside = None
            self.retries += 1
        elif gap < self._relative_precision(outside) * outside.distance:
            self.end = outside.distance
        elif should_halve:
            self.distance = inside.distance + 0.5 * gap
        else:
            share = (1 - inside.root) / (outside.root - inside.root)
            self.distance = inside.distance + share * gap

    def _relative_precision(self, outside: Stop) -> float:
        """Return how closely to place the end: less so where the model is undefined beyond it."""
        if outside.root < np.inf:
            return 1e-7
        if outside.distance == self.room:
            return 1e-2
        return 1e-4

    def _levels_off(self) -> bool:
        """Say whether the profile is bending over, and would stay inside 100 times further out."""
        last = self.path[-1]
        if len(self.path) < 4 or last.distance < 3 * self.guess:
            return False
        distances = [stop.distance for stop in self.path[-3:]]
        roots = [stop.root for stop in self.path[-3:]]
        earlier_slope, slope = np.diff(roots) / np.diff(np.log(distances))
        if last.root < _LEAST_ROOT:
            return bool(last.distance > 100 * self.guess)
        # A profile that rises steadily with the log of the distance will get there in the end.
        is_slowing = slope <= 0.8 * earlier_slope or last.root + 200 * slope < 1
        stays_inside = last.root + slope * np.log(100) < 1
        return bool(is_slowing and stays_inside)
