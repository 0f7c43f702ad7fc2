"""Which states are no densities, and so may be negative."""

import numpy as np

from stt_core import LocalModel
from stt_core.toolkit import Array, Total, Values, spell


def declared_signed(model: LocalModel) -> list[str]:
    """Name the states that have been given another role than that of a density."""
    return [name for name in model.states if model.role(name) != "density"]


def driven_states(model: LocalModel, trials: Values) -> list[str]:
    """Name the states that follow the environment to either side of 0, as x' = 0.6x + e does.

    Such a state is linear in itself, and from 0 it often moves each way with nothing else present.
    ``trials`` has a spread of values of every input.
    """
    empty, found = {**trials, **dict.fromkeys(model.states, 0.0)}, []
    for name, output in zip(model.states, model.outputs, strict=True):
        if name in model.variables and model.variables[name].role == "density":
            continue
        total = Total.of(model, output)
        with np.errstate(all="ignore"):
            if _goes_both_ways(start := total(empty)):
                one, two = (total({**empty, name: size}) for size in (1.0, 2.0))
                found += [name] * np.allclose(two - one, one - start)
    return found


def _goes_both_ways(values: Array) -> bool:
    return bool(min(np.mean(values < 0), np.mean(values > 0)) > 0.25)


def unless_a_density(name: str) -> str:
    """Word the mend for a state that may rightly be negative."""
    return f"If {name} is no density, say so with {spell('roles', {name: 'environment'})}."
