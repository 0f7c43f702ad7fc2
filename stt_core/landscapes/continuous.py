"""Integrating the patches' own dynamics, between rounds of dispersal."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import Array

Rates = Callable[[float, Array], Iterable[Array]]
"""From the time and the states (equation, ..., patch) to each equation's rate of change."""

_FEW_EQUATIONS = 200  # Up to here, a solver that can turn stiff costs little more.


def least_error(start: Array) -> Array:
    """Give the absolute error that is too small to matter in each state."""
    size = start.mean(axis=-1, keepdims=True)
    usual = 1e-6 * size.max(initial=0) + 1e-30
    return np.asarray(1e-10 * np.where(size > 0, size, usual) * np.ones(start.shape))


def solve(
    rates_of: Rates,
    start: Array,
    floor: Array,
    span: tuple[float, float],
    longest: float,
    is_long: bool,
) -> Array:
    """Give the states at the end of ``span``, in strides of at most ``longest``."""
    from scipy.integrate import RK45, ODEintWarning, odeint

    def rates_at(now: float, states: Array) -> Array:
        rates = np.empty(start.shape)
        for at, rate in enumerate(rates_of(now, states)):
            rates[at] = rate
        return rates

    if not np.isfinite(first := rates_at(span[0], start)).all():
        return first * np.inf
    if start.size <= _FEW_EQUATIONS:
        # With each patch's states side by side, the Jacobian is banded.
        band, layout = len(start) - 1, start.T.shape
        with warnings.catch_warnings(action="ignore", category=ODEintWarning):
            path, report = odeint(
                lambda flat, now: rates_at(now, flat.reshape(layout).T).T.ravel(),
                start.T.ravel(),
                span,
                rtol=1e-7 if is_long else 1e-9,
                atol=floor.T.ravel(),
                ml=band,
                mu=band,
                mxstep=10**7,
                hmax=longest if longest < np.inf else 0.0,
                full_output=True,
            )
        end, has_failed = path[-1].reshape(layout).T, report["tcur"][-1] < span[1] * (1 - 1e-12)
    else:

        def flat_rates(now: float, flat: Array) -> Array:
            return rates_at(now, flat.reshape(start.shape)).ravel()

        solver = RK45(flat_rates, span[0], start.ravel(), span[1], rtol=1e-7, atol=floor.ravel())
        while solver.status == "running":
            solver.step()
        end, has_failed = solver.y.reshape(start.shape), solver.status == "failed"
    if has_failed:
        raise InputError("The local dynamics blow up within one time step. Check the model.")
    return np.where((end < 0) & (end > -1e3 * floor), 0.0, end)
