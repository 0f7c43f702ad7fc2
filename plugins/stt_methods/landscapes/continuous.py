"""Integrating the patches' own dynamics, between rounds of dispersal."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array

Rates = Callable[[float, Array], Iterable[Array]]
"""From the time and the states (equation, ..., patch) to each equation's rate of change."""

_FEW_EQUATIONS = 200  # Up to here, a solver that can turn stiff costs little more.
_MANY_EQUATIONS = 100_000  # Up to here, it takes over if the explicit one makes slow progress.
_MANY_STRIDES = 50
_BLOWS_UP = "The local dynamics blow up within one time step. Check the model."


def least_error(start: Array) -> Array:
    """Give the absolute error that is too small to matter in each state."""
    size = np.abs(start).mean(axis=-1, keepdims=True)
    usual = 1e-6 * size.max(initial=0) + 1e-30
    return np.asarray(1e-10 * np.where(size > 0, size, usual) * np.ones(start.shape))


def solve(
    rates_of: Rates,
    start: Array,
    floor: Array,
    span: tuple[float, float],
    longest: float,
    tolerance: float,
) -> Array:
    """Give the states at the end of ``span``, in strides of at most ``longest``."""

    def rates_at(now: float, states: Array) -> Array:
        rates = np.empty(start.shape)
        for at, rate in enumerate(rates_of(now, states)):
            rates[at] = rate
        return rates

    now = span[0]
    end = start
    if start.size > _FEW_EQUATIONS:
        now, end = _explicitly(rates_at, start, floor, span, longest, max(tolerance, 1e-7))
    if now < span[1]:
        first = rates_at(now, end)
        if not np.isfinite(first).all():
            return first * np.inf
        end = _by_lsoda(rates_at, end, floor, (now, span[1]), longest, tolerance)
    return np.where((end < 0) & (end > -1e3 * floor), 0.0, end)


def _explicitly(
    rates_at: Callable[[float, Array], Array],
    start: Array,
    floor: Array,
    span: tuple[float, float],
    longest: float,
    tolerance: float,
) -> tuple[float, Array]:
    """Go as far as Dormand and Prince's method gets readily. Gives that time, and the states."""
    from scipy.integrate import DOP853

    with np.errstate(all="ignore"):  # The first stride may be far too long.
        solver = DOP853(
            lambda now, flat: rates_at(now, flat.reshape(start.shape)).ravel(),
            span[0],
            start.ravel(),
            span[1],
            max_step=longest,
            rtol=tolerance,
            atol=floor.ravel(),
            first_step=span[1] - span[0],
        )
        strides = 0 if np.isfinite(solver.f).all() else np.inf
        most = _MANY_STRIDES if start.size <= _MANY_EQUATIONS else np.inf
        while solver.status == "running" and strides < most:
            solver.step()
            strides += 1
    if solver.status == "failed":
        raise InputError(_BLOWS_UP)
    return solver.t, solver.y.reshape(start.shape)


def _by_lsoda(
    rates_at: Callable[[float, Array], Array],
    start: Array,
    floor: Array,
    span: tuple[float, float],
    longest: float,
    tolerance: float,
) -> Array:
    from scipy.integrate import ODEintWarning, odeint

    # With each patch's states side by side, the Jacobian is banded.
    band = len(start) - 1
    layout = start.T.shape
    with warnings.catch_warnings(action="ignore", category=ODEintWarning):
        path, report = odeint(
            lambda flat, now: rates_at(now, flat.reshape(layout).T).T.ravel(),
            start.T.ravel(),
            span,
            rtol=tolerance,
            atol=floor.T.ravel(),
            ml=band,
            mu=band,
            mxstep=10**7,
            hmax=longest if longest < np.inf else 0.0,
            full_output=True,
        )
    if report["tcur"][-1] < span[1] * (1 - 1e-12):
        raise InputError(_BLOWS_UP)
    return np.asarray(path[-1].reshape(layout).T)
