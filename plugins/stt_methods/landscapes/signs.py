"""Which states are no densities, and so may be negative."""

import numpy as np

from stt_core import InputError, LocalModel
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.formulas import ProcessSum, Values
from stt_methods.landscapes.sweep_block import SweepBlock


def declared_signed(model: LocalModel) -> list[str]:
    """Name the states that have been given another role than that of a density."""
    return [name for name in model.states if model.role(name) != "density"]


def driven_states(
    model: LocalModel, trials: Values, is_varied: bool = False, block: SweepBlock | None = None
) -> list[str]:
    """Name the states that follow the environment below 0, as x' = 0.6x + e does.

    Such a state is linear in itself, and falls from 0 with nothing else present. So might a
    harvested population, so it must also either rise from there as often, or act on other states
    and feel none of them. ``trials`` has every input: a spread of values, if ``is_varied``, and
    those for each value of any ``block`` of a sweep.
    """
    block = block or SweepBlock()
    empty = {**trials, **dict.fromkeys(model.states, 0.0)}
    found = []
    totals = {
        n: ProcessSum.of(model, out) for n, out in zip(model.states, model.outputs, strict=False)
    }
    for name, total in totals.items():
        is_forcing = totals.keys() & set(total.inputs) <= {name} and any(
            name in other.inputs for other in totals.values() if other is not total
        )
        is_declared = name in model.variables and model.variables[name].role == "density"
        if is_declared or not (is_varied or is_forcing):
            continue
        with np.errstate(all="ignore"):
            start = block.by_value(total(empty))
            falls = np.mean(start < 0, axis=1)
            rises = np.mean(start > 0, axis=1)
            goes_negative = (np.minimum(falls, rises) > 0.25) | ((falls > 0) & is_forcing)
            if not goes_negative.any():
                continue
            at_one = block.by_value(total({**empty, name: 1.0}))
            at_two = block.by_value(total({**empty, name: 2.0}))
            is_linear = np.isclose(at_two - at_one, at_one - start).all(axis=1)
        if block.agreed(goes_negative & is_linear):
            found.append(name)
    return found


def unless_a_density(name: str) -> str:
    """Word the mend for a state that may rightly be negative."""
    return f"If {name} is no density, say so with {format_setting('roles', {name: 'environment'})}."


def impossible_start(name: str, value: float) -> InputError:
    """Refuse a starting mean that no density could have."""
    return InputError(
        f"The starting mean of {name} must be 0 or more, not {value:g}. {unless_a_density(name)}"
    )
