"""The one way to step patches through time: local dynamics, and then dispersal.

Patches run along the last axis of every array. Any axes before it are separate replicates.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import InputError, LocalModel, Process
from stt_core.toolkit.distributions import Array, not_finite_error
from stt_core.toolkit.formulas import FormulaBundle, Values, with_zero_inputs
from stt_methods.landscapes.continuous import Rates, least_error, solve
from stt_methods.landscapes.dispersal import Dispersal
from stt_methods.landscapes.signs import unless_a_density

States = dict[str, Array]

_LARGEST = np.finfo(float).max
_FEW_VALUES = 10_000  # Up to here, the time goes on calling NumPy and not on its arithmetic.


@attrs.frozen(eq=False)
class Stepper:
    """A model's step. Its ``values`` hold every input; a derived quantity among them is held there.

    Attributes:
        movers: How each state that is stepped disperses. Other states stay as they are.
        sedentary: For each state, the processes whose output stays in its patch.
        has_clock: Whether the input ``t`` is the time.
        absent: The states that are 0 throughout, whose terms need not be worked out.
        signed: The states that are no densities, and so may be negative.
        neighbourhoods: For some derived quantities, what gives their mean around each patch.
        is_rough: Whether Monte Carlo error far outweighs that of a rough integration.
    """

    model: LocalModel
    movers: Mapping[str, Dispersal]
    sedentary: Mapping[str, Collection[str]]
    time_step: float
    has_clock: bool
    absent: Collection[str] = ()
    is_rough: bool = False
    signed: Collection[str] = ()
    neighbourhoods: Mapping[str, Callable[[Array], Array]] = attrs.field(factory=dict)
    _bundles: dict[Any, FormulaBundle | None] = attrs.field(factory=dict, init=False)

    @cached_property
    def processes(self) -> dict[str, list[Process]]:
        """The processes of each state that is stepped."""
        outputs = dict(zip(self.model.states, self.model.outputs, strict=True))
        return {
            name: [
                with_zero_inputs(p, self.absent)
                for p in self.model.stages[1]
                if p.output == outputs[name]
            ]
            for name in self.movers
        }

    @cached_property
    def derived(self) -> list[Process]:
        """The derived quantities that the stepped states need."""
        needed = {name for own in self.processes.values() for p in own for name in p.inputs}
        kept = []
        for quantity in self.model.stages[0][::-1]:
            if quantity.name in needed:
                needed.update(quantity.inputs)
                kept.append(with_zero_inputs(quantity, self.absent))
        return kept[::-1]

    @cached_property
    def inputs(self) -> set[str]:
        """All that a step uses. What concerns only absent states is not among it."""
        processes = [*self.derived, *(one for own in self.processes.values() for one in own)]
        return {*self.movers, *(name for process in processes for name in process.inputs)}

    def complete(self, values: Values, time: float) -> dict[str, Any]:
        """Add the time and the derived quantities."""
        values = {**values, "t": time} if self.has_clock else dict(values)
        for quantity in self.derived:
            if quantity.name not in values:
                values[quantity.name] = self.felt(quantity.name, quantity(values))
        return values

    def felt(self, name: str, local: Array) -> Array:
        """Give a derived quantity as each patch feels it."""
        if name in self.neighbourhoods:
            return self.neighbourhoods[name](local)
        return local

    def outputs(self, values: Values, time: float) -> States:
        """Return each state's next value, or its rate of change."""
        values = self.complete(values, time)
        return {name: _total(own, values) for name, own in self.processes.items()}

    def rates(
        self, values: Values, names: Sequence[str]
    ) -> Callable[[float, Any], Iterable[Array]]:
        """Give ``outputs`` as a function of the time and of these states alone."""
        key = tuple(names), tuple(one.name for one in self.derived if one.name not in values)
        if key not in self._bundles:
            self._bundles[key] = self._bundle(*key)
        bundle = self._bundles[key]
        is_local = not self.neighbourhoods
        if bundle and is_local and values[next(iter(self.movers))].size <= _FEW_VALUES:
            outputs = bundle.given(values)
            clock = self.has_clock
            return lambda now, states: outputs((*states, now) if clock else states)
        return lambda now, states: self.outputs(
            {**values, **dict(zip(names, states, strict=True))}, now
        ).values()

    def _bundle(self, names: Sequence[str], wanted: Sequence[str]) -> FormulaBundle | None:
        derived = [quantity for quantity in self.derived if quantity.name in wanted]
        changing = list(names)
        if self.has_clock:
            changing.append("t")
        return FormulaBundle.of_processes(derived, self.processes.values(), changing)

    def grow(self, values: Values, time: float, duration: float = 0.0) -> tuple[States, States]:
        """Apply the local dynamics. Gives the densities that may disperse, and any others."""
        if self.model.time == "continuous":
            return self.checked(self._integrate(values, time, duration), values, time), {}
        if self._program and self._is_few(values):
            names, program = self._program
            totals = program(
                [time if name == "t" and self.has_clock else values[name] for name in names]
            )
        else:
            complete = self.complete(values, time)
            totals = [_total(own, complete) for own in self._parts.values()]
        moving = States()
        staying = States()
        for (name, stays), total in zip(self._parts, totals, strict=True):
            (staying if stays else moving)[name] = np.asarray(total)
        return self.checked(moving, values, time), self.checked(staying, values, time)

    @cached_property
    def _parts(self) -> dict[tuple[str, bool], list[Process]]:
        """Each state's processes whose output may disperse, and any whose output stays."""
        return {
            (name, stays): [p for p in own if (p.name in self.sedentary.get(name, ())) == stays]
            for name, own in self.processes.items()
            for stays in {False, bool(self.sedentary.get(name))}
        }

    @cached_property
    def _program(self) -> tuple[list[str], Callable[[Sequence[Any]], list[Array]]] | None:
        """Those as one function of these inputs, if they are formulas of each patch alone."""
        names = list(self.inputs - {quantity.name for quantity in self.derived})
        bundle = FormulaBundle.of_processes(self.derived, self._parts.values(), names)
        if bundle and not self.neighbourhoods:
            return (names, bundle.given({}))
        return None

    def _is_few(self, values: Values) -> bool:
        """Say whether there are few values, and no derived quantity is held among them."""
        is_held = any(quantity.name in values for quantity in self.derived)
        return not is_held and values[next(iter(self.movers))].size <= _FEW_VALUES

    def repeat(self, values: Values, steps: int) -> States:
        """Discrete steps of lone patches in a constant environment, until all stand still."""
        values, shapes = dict(values), {name: values[name].shape for name in self.movers}
        for step in range(steps):
            after = self.outputs(values, 0.0)
            if step % 16 == 0 or step == steps - 1 or min(a.min() for a in after.values()) < 0:
                self.checked(after, values, step)
                if all(np.all(abs(a - values[n]) <= 1e-14 * abs(a)) for n, a in after.items()):
                    break
            values |= after
        return {name: values[name] + np.zeros(shape) for name, shape in shapes.items()}

    def disperse(self, moving: States, staying: States, attractiveness: Values) -> States:
        """Return the densities at the start of the next step."""
        pulls = {
            name: pull
            for name, pull in attractiveness.items()
            if name not in self.signed or pull.min() >= 0
        }
        moved = {
            name: self.movers[name].densities(density, pulls.get(name, 1.0))
            for name, density in moving.items()
        }
        moved |= {name: moved[name] + density for name, density in staying.items()}
        if self.model.allows_negative_output and not all(
            name in self.signed or density.min() >= 0 for name, density in moved.items()
        ):
            raise InputError("A density becomes negative or infinite. Check each species' fitness.")
        return moved

    def checked(self, states: States, values: Values, time: float) -> States:
        """Give each new density its full shape, and refuse any that is negative or not finite."""
        for name, density in states.items():
            if density.shape != values[name].shape:
                states[name] = density = density + np.zeros(values[name].shape)
            is_free = self.model.allows_negative_output or name in self.signed
            if not (density.min() >= (-_LARGEST if is_free else 0) and density.max() < np.inf):
                self._refuse(name, density, values, time)
        return states

    def _refuse(self, name: str, density: Array, values: Values, time: float) -> None:
        when = f"At step {round(time / self.time_step) + 1}"
        complete = self.complete(values, time)
        for process in (*self.derived, *self.processes[name]):
            finite = np.isfinite(process(complete))
            if not finite.all():
                raise not_finite_error(process, complete, ~finite, f"{when}, the value")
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
            f"or a model that stays positive. {unless_a_density(name)}"
        )

    def _is_forced(self, values: Values) -> bool:
        """Say whether time itself acts, so that a long stride could miss what it does."""
        derived = [quantity for quantity in self.derived if quantity.name not in values]
        own = [process for processes in self.processes.values() for process in processes]
        return self.has_clock and any("t" in process.inputs for process in (*derived, *own))

    def _integrate(self, values: Values, time: float, duration: float) -> States:
        names = list(self.movers)
        start = np.array([values[name] for name in names])
        end = self.solve(
            self.rates(values, names), start, least_error(start), values, time, duration
        )
        return dict(zip(names, end, strict=True))

    def solve(
        self,
        rates_at: Rates,
        start: Array,
        floor: Array,
        values: Values,
        time: float,
        duration: float,
    ) -> Array:
        """Integrate some equations (equation, ..., patch) for a step, or for any ``duration``."""
        longest = self.time_step if self._is_forced(values) else np.inf
        span = time, time + (duration or self.time_step)
        if self.is_rough:
            tolerance = 1e-4
        elif duration > self.time_step:
            tolerance = 1e-7
        else:
            tolerance = 1e-9
        return solve(rates_at, start, floor, span, longest, tolerance)

    def step_individuals(
        self,
        values: Values,
        time: float,
        attractiveness: Values,
        area: Any,
        generator: np.random.Generator,
    ) -> tuple[States, States]:
        """Step whole individuals, and give the densities before dispersal and after it."""
        if self.signed:  # Those states have no individuals.
            counted, others = (
                attrs.evolve(self, movers={n: self.movers[n] for n in names}, signed=signed)
                for names, signed in (
                    ([name for name in self.movers if name not in self.signed], ()),
                    (self.signed, self.signed),
                )
            )
            grown, moved = counted.step_individuals(values, time, attractiveness, area, generator)
            moving, staying = others.grow(values, time)
            grown |= {name: own + staying.get(name, 0) for name, own in moving.items()}
            return grown, moved | others.disperse(moving, staying, {})
        if self.model.time == "continuous":
            moving = self._leap(values, time, area, generator)
            staying = {}
        else:
            moving, staying = (
                {name: individuals(density * area, generator) for name, density in part.items()}
                for part in self.grow(values, time)
            )
        grown = States()
        moved = States()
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
        gains = np.zeros(before.shape)
        losses = np.zeros(before.shape)
        complete = self.complete(values, time)
        for at, (name, own) in enumerate(self.processes.items()):
            for process in own:
                events = process(complete) * area * self.time_step
                gains[at] += np.maximum(events, 0)
                losses[at] += np.maximum(-events, 0)
            self.checked({name: gains[at] + losses[at]}, values, time)
        risk = losses / np.where(before > 0, before, np.inf)
        if risk.max() > 1:
            raise InputError("Some patches would lose more than they hold. Shorten the time step.")
        deaths = generator.binomial(before.astype(np.int64), risk)
        return dict(zip(self.movers, before - deaths + individuals(gains, generator), strict=True))


def grow_with_invader(
    stepper: Stepper, values: Values, time: float, duration: float, stages: Sequence[str]
) -> tuple[States, Array]:
    """Integrate the states, and the log of the factor by which a rare invader grows.

    The invader's total is held, so it stays rare however fast it grows. Only the shares of its
    stages change.
    """
    total = sum(values[name] for name in stages)
    size = np.maximum(total, 1e-6 * total.mean(axis=-1, keepdims=True) + 1e-300)
    others = [name for name in stepper.movers if name not in stages]
    shares = [
        np.where(total > 0, values[n] / np.maximum(total, 1e-300), 1 / len(stages))
        for n in stages[1:]
    ]

    order = [list(stepper.movers).index(name) for name in (*others, *stages)]
    outputs_at = stepper.rates({**values, stages[0]: size}, [*others, *(stages if shares else ())])

    def rates_at(now: float, states: Array) -> list[Array]:
        inputs = [*states[: len(others)]]
        later = states[len(others) + 1 :]
        if shares:
            inputs += [size * (1 - later.sum(axis=0)), *(size * later)]
        outputs = list(outputs_at(now, inputs))
        rates = [outputs[at] for at in order]
        own = [rate / size for rate in rates[len(others) :]]
        growth = sum(own[1:], own[0])
        rates[len(others) :] = [growth]
        if shares:
            rates += [rate - growth * share for rate, share in zip(own[1:], later, strict=True)]
        return rates

    start = np.array([*(values[name] for name in others), 0 * size, *shares])
    floor = np.full(start.shape, 1e-6 if stepper.is_rough else 1e-9)
    floor[: len(others)] = least_error(start[: len(others)])
    end = stepper.solve(rates_at, start, floor, values, time, duration)
    gain = end[len(others)]
    later = end[len(others) + 1 :].clip(0)
    grown = dict(zip(others, end, strict=False))
    stepper.checked(grown | {stages[0]: np.abs(gain)}, values, time)
    return grown | dict(
        zip(stages, total * [(1 - later.sum(axis=0)).clip(0), *later], strict=True)
    ), gain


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
