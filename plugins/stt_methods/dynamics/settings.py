"""The keys of a study's ``[dynamics]`` and ``[curve]``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from stt_core import InputError, key
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.questions import Section
from stt_methods.dynamics.closures import Closure
from stt_methods.dynamics.moments import MomentEquations


@attrs.frozen(kw_only=True, eq=False)
class Dynamics(Section):
    """The regional model, and what is asked of it."""

    heading = "dynamics"

    closure: (
        str
        | Mapping[str, str | Closure | Callable[..., Any]]
        | Closure
        | MomentEquations
        | Callable[..., Any]
        | None
    ) = key(
        None,
        "cv (the usual default), proportional, negbin, fixed, proportion, taylor=EXPONENT, a "
        "formula in mean, or moments for the moment equations.",
        "[STATE=]KIND",
    )
    multiplier: float = key(
        1.0, "What turns the model's output into the next state, in every question about it.", "X"
    )
    within: Sequence[float] | Mapping[str, Sequence[float] | None] | None = key(
        None, "The range of means to search for equilibria.", "[STATE=]LOW:HIGH"
    )
    effects: bool = key(False, "Also give what each term does to the equilibrium.")
    sweep: Mapping[str, Sequence[float]] = key(
        {}, "Also find where stability changes, along one setting.", "NAME=FROM:TO:COUNT"
    )
    steps: int = key(0, "Also run the regional models for this many steps after the start.", "N")
    time_step: float = key(1.0, "In continuous time, the length of a step.", "T")
    initial: Mapping[str, float] = key({}, "With steps: a state's starting mean.", "STATE=MEAN")
    patches: int | None = key(None, "With steps: test the closure on simulated patches.", "N")
    retention: float | Mapping[str, float] | None = key(
        None, "With moments: the fraction that stays in its patch.", "[STATE=]P"
    )
    redraw: bool | Sequence[str] | None = key(
        None, "With moments: the environment is new at each step."
    )

    def __attrs_post_init__(self) -> None:
        has_moments = self.closure == "moments"
        if not has_moments and (self.retention is not None or self.redraw):
            raise InputError(
                f"retention and redraw go with {format_setting('closure', 'moments')}."
            )
        if not self.steps:
            of_a_run = ["initial", "patches", *([] if has_moments else ["time_step"])]
            self.refuse(
                of_a_run,
                f"is for a run of the regional models. Give {format_setting('steps')} too.",
            )
        if self.patches is not None and self.patches < 0:
            raise InputError("patches must be 0 or more.")
        ranges = list(self.sweep.values())
        if len(ranges) > 1 or any(len(r) != 3 or r[2] % 1 or not 2 <= r[2] <= 1e4 for r in ranges):
            raise InputError(
                "sweep takes one setting, with its first value, its last, and from 2 to 10,000 "
                "values: in a file or in Python as [1, 3, 21], and in a command as r=1:3:21."
            )


@attrs.frozen(kw_only=True, eq=False)
class Curve(Section):
    """The regional curve along one mean."""

    heading = "curve"

    along: str = key(attrs.NOTHING, "The input whose mean moves.")
    range: Sequence[float] = key(attrs.NOTHING, "The lowest and the highest mean.")
    output: str | None = key(None, "Which output, if the model has several.")

    def __attrs_post_init__(self) -> None:
        if len(self.range) != 2 or not self.range[0] < self.range[1]:
            raise InputError("A curve's range needs a lower end, then a higher one.")
