"""What a study's finding rests on: a row for each topic that its checks bear on."""

from __future__ import annotations

from typing import NamedTuple

import xarray as xr

from stt_core import checks_of

# A result that rests on data always has these rows.
_UNCHECKED = {
    "Counts": "The values were not checked for counting noise.",
    "Units": "No interval rests on a table.",
    "Distribution": "The shape of the variation was not checked.",
    "Model choice": "No other form of the model was compared.",
    "Range of the fit": "The patches were not compared with the range of a fit.",
}


class Ground(NamedTuple):
    """``outcome`` is ``passed``, ``warning`` or ``not checked``."""

    topic: str
    outcome: str
    text: str


def grounds(result: xr.Dataset) -> list[Ground]:
    """Sum up a result's checks. A topic has passed only if every check in it ran, and passed."""
    checks = checks_of(result)
    if all(check.outcome == "failed" for check in checks):
        return []  # The warnings then say it all.
    rows = []
    for topic in dict.fromkeys([*_UNCHECKED, *(check.topic for check in checks)]):
        outcomes = {check.outcome for check in checks if check.topic == topic}
        said = [check for check in checks if check.topic == topic and check.outcome != "failed"]
        if "failed" in outcomes:
            rows.append(Ground(topic or "Other", "warning", " ".join([*said, "See the warnings."])))
        else:
            outcome = "passed" if outcomes == {"passed"} else "not checked"
            rows.append(Ground(topic or "Other", outcome, " ".join(said) or _UNCHECKED[topic]))
    return rows
