"""The one way to step patches through time: local dynamics, and then dispersal.

Patches run along the last axis of every array. Any axes before it are separate replicates.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core.averaging.expectation import not_finite
from stt_core.errors import InputError
from stt_core.interfaces import LocalModel, Process
from stt_core.landscapes.dispersal import Dispersal
from stt_core.quantities import Array, Values

States = dict[str, Array]

_FEW_EQUATIONS = 200  # Up to here, a solver that can turn stiff costs little more.


@attrs.frozen(eq=False)
class Stepper:
    """A model's step. Its ``values`` hold every input; a derived quantity among them is held there.

    Attributes:
        movers: How each state that is stepped disperses. Other states stay as they are.
        sedentary: For each state, the processes whose output stays in its patch.
        has_clock: Whether the input ``t`` is the time.
    """

    model: LocalModel
    movers: Mapping[str, Dispersal]
    sedentary: Mapping[str, Collection[str]]
    time_step: float
    has_clock: bool

    @cached_property
    def processes(self) -> dict[str, list[Process]]:
        """The processes of each state that is stepped."""
        outputs = dict(zip(self.model.states, self.model.outputs, strict=True))
        return {n: [p for p in self.model.stages[1] if p.output == outputs[n]] for n in self.movers}

    @cached_property
    def _derived(self) -> list[Process]:
        """The derived quantities that the stepped states need."""
        needed = {name for own in self.processes.values() for p in own for name in p.inputs}
        kept = []
        for quantity in self.model.stages[0][::-1]:
            if quantity.name in needed:
                needed.update(quantity.inputs)
                kept.append(quantity)
        return kept[::-1]

    def complete(self, values: Values, time: float) -> dict[str, Any]:
        """Add the time and the derived quantities."""
        values = {**values, "t": time} if self.has_clock else dict(values)
        for quantity in self._derived:
            if quantity.name not in values:
                values[quantity.name] = quantity(values)
        return values

    def outputs(self, values: Values, time: float) -> States:
        """Return each state's next value, or its rate of change."""
        values = self.complete(values, time)
        return {name: _total(own, values) for name, own in self.processes.items()}

    def grow(self, values: Values, time: float, duration: float = 0.0) -> tuple[States, States]:
        """Apply the local dynamics. Gives the densities that may disperse, and any others."""
        if self.model.time == "continuous":
            return self._checked(self._integrate(values, time, duration), values, time), {}
        complete, moving, staying = self.complete(values, time), {}, {}
        for name, own in self.processes.items():
            home = self.sedentary.get(name, ())
            moving[name] = _total([p for p in own if p.name not in home], complete)
            if home:
                staying[name] = _total([p for p in own if p.name in home], complete)
        return self._checked(moving, values, time), self._checked(staying, values, time)

    def grow_with_invader(
        self, values: Values, time: float, duration: float, invader: str
    ) -> tuple[States, Array]:
        """Integrate the other states, and the log of the factor by which a rare invader grows.

        The invader is held at its density, so it stays rare however fast it grows.
        """
        grown = self._integrate(values, time, duration, invader)
        gain = grown.pop(invader)
        self._checked(grown | {invader: np.abs(gain)}, values, time)
        return grown, gain

    def repeat(self, values: Values, steps: int) -> States:
        """Discrete steps of lone patches in a constant environment, until all stand still."""
        values, shapes = dict(values), {name: values[name].shape for name in self.movers}
        for step in range(steps):
            after = self.outputs(values, 0.0)
            if step % 16 == 0 or step == steps - 1 or min(a.min() for a in after.values()) < 0:
                self._checked(after, values, step)
                if all(np.all(abs(a - values[n]) <= 1e-14 * a) for n, a in after.items()):
                    break
            values |= after
        return {name: values[name] + np.zeros(shape) for name, shape in shapes.items()}

    def disperse(self, moving: States, staying: States, attractiveness: Values) -> States:
        """Return the densities at the start of the next step."""
        moved = {
            name: self.movers[name].densities(density, attractiveness.get(name, 1.0))
            for name, density in moving.items()
        }
        moved |= {name: moved[name] + density for name, density in staying.items()}
        if self.model.allows_negative_output and not all(
            density.min() >= 0 for density in moved.values()
        ):
            raise InputError("A density becomes negative or infinite. Check each species' fitness.")
        return moved

    def _checked(self, states: States, values: Values, time: float) -> States:
        for name, density in states.items():
            if density.shape != values[name].shape:
                states[name] = density = density + np.zeros(values[name].shape)
            if not (
                (self.model.allows_negative_output or density.min() >= 0) and density.max() < np.inf
            ):
                self._refuse(name, density, values, time)
        return states

    def _refuse(self, name: str, density: Array, values: Values, time: float) -> None:
        when = f"At step {round(time / self.time_step) + 1}"
        complete = self.complete(values, time)
        for process in (*self._derived, *self.processes[name]):
            if not (finite := np.isfinite(process(complete))).all():
                raise not_finite(process, complete, ~finite, f"{when}, the value")
        if not np.isfinite(density).all():
            raise InputError(f"{when}, the densities overflow. The model diverges.")
        worst = np.unravel_index(density.argmin(), density.shape)
        place = ", ".join(
            f"{key} = {np.broadcast_to(value, density.shape)[worst]:.4g}"
            for key, value in values.items()
            if np.ndim(value)
        )
        raise InputError(
            f"{when}, the model takes {name} below 0 in a patch with {place}. Use less variation, "
            "or a model that stays positive."
        )

    def _is_forced(self, values: Values) -> bool:
        """Say whether time itself acts, so that a long stride could miss what it does."""
        derived = [quantity for quantity in self._derived if quantity.name not in values]
        own = [process for processes in self.processes.values() for process in processes]
        return self.has_clock and any("t" in process.inputs for process in (*derived, *own))

    def _integrate(self, values: Values, time: float, duration: float, invader: str = "") -> States:
        from scipy.integrate import RK45, ODEintWarning, odeint

        names = list(self.movers)
        start = np.array([values[name] for name in names])
        size = start.mean(axis=-1, keepdims=True)
        floor = 1e-10 * np.where(size > 0, size, 1e-6 * size.max() + 1e-30) * np.ones(start.shape)
        held = {}
        if invader:
            row = names.index(invader)
            held[invader] = np.maximum(start[row], 1e-6 * size[row] + 1e-300)
            start[row], floor[row] = 0, 1e-9
        span, rates = (time, time + (duration or self.time_step)), np.empty(start.shape)

        def rates_at(now: float, states: Array) -> Array:
            outputs = self.outputs({**values, **dict(zip(names, states, strict=True)), **held}, now)
            for at, (name, rate) in enumerate(outputs.items()):
                rates[at] = rate / held[name] if name in held else rate
            return rates

        if not np.isfinite(rates_at(time, start)).all():
            return dict(zip(names, rates * np.inf, strict=True))
        if start.size <= _FEW_EQUATIONS:
            # With each patch's states side by side, the Jacobian is banded.
            band, layout = len(names) - 1, start.T.shape
            with warnings.catch_warnings(action="ignore", category=ODEintWarning):
                path, report = odeint(
                    lambda flat, now: rates_at(now, flat.reshape(layout).T).T.ravel(),
                    start.T.ravel(),
                    span,
                    rtol=1e-7 if duration > self.time_step else 1e-9,
                    atol=floor.T.ravel(),
                    ml=band,
                    mu=band,
                    mxstep=10**7,
                    hmax=self.time_step if self._is_forced(values) else 0.0,
                    full_output=True,
                )
            end, has_failed = path[-1].reshape(layout).T, report["tcur"][-1] < span[1] * (1 - 1e-12)
        else:

            def flat_rates(now: float, flat: Array) -> Array:
                return rates_at(now, flat.reshape(start.shape)).flatten()

            solver = RK45(
                flat_rates, span[0], start.ravel(), span[1], rtol=1e-7, atol=floor.ravel()
            )
            while solver.status == "running":
                solver.step()
            end, has_failed = solver.y.reshape(start.shape), solver.status == "failed"
        if has_failed:
            raise InputError("The local dynamics blow up within one time step. Check the model.")
        return dict(zip(names, np.where((end < 0) & (end > -1e3 * floor), 0.0, end), strict=True))

    def step_individuals(
        self,
        values: Values,
        time: float,
        attractiveness: Values,
        area: Any,
        generator: np.random.Generator,
    ) -> tuple[States, States]:
        """Step whole individuals, and give the densities before dispersal and after it."""
        if self.model.time == "continuous":
            moving, staying = self._leap(values, time, area, generator), {}
        else:
            moving, staying = (
                {name: individuals(density * area, generator) for name, density in part.items()}
                for part in self.grow(values, time)
            )
        grown, moved = {}, {}
        for name, counts in moving.items():
            arrived = self.movers[name].individuals(
                counts, attractiveness.get(name, 1.0), generator
            )
            grown[name], moved[name] = (
                (n + staying.get(name, 0)) / area for n in (counts, arrived)
            )
        return grown, moved

    def _leap(
        self, values: Values, time: float, area: Any, generator: np.random.Generator
    ) -> dict[str, Any]:
        """Each process brings Poisson gains if it is positive, or binomial losses if negative."""
        before = np.rint(np.array([values[name] for name in self.movers]) * area)
        gains, losses, complete = (
            np.zeros(before.shape),
            np.zeros(before.shape),
            self.complete(values, time),
        )
        for at, (name, own) in enumerate(self.processes.items()):
            for process in own:
                events = process(complete) * area * self.time_step
                gains[at] += np.maximum(events, 0)
                losses[at] += np.maximum(-events, 0)
            self._checked({name: gains[at] + losses[at]}, values, time)
        risk = losses / np.where(before > 0, before, np.inf)
        if risk.max() > 1:
            raise InputError("Some patches would lose more than they hold. Shorten the time step.")
        deaths = generator.binomial(before.astype(np.int64), risk)
        return dict(zip(self.movers, before - deaths + individuals(gains, generator), strict=True))


def individuals(expected: Array, generator: np.random.Generator) -> Any:
    """Draw Poisson numbers of individuals, unless there are too many to count exactly."""
    if not np.sum(expected) < 2.0**53:
        raise InputError(
            f"The patches would hold {np.sum(expected):.3g} individuals, too many to count. Give a "
            "smaller area, or leave it out: chance plays no part in such numbers."
        )
    return generator.poisson(expected)


def _total(processes: list[Process], values: Values) -> Array:
    parts = [np.asarray(process(values)) for process in processes] or [np.zeros(())]
    return sum(parts[1:], parts[0])
