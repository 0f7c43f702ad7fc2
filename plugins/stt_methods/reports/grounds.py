"""What a study's finding rests on: a row for each topic that its checks bear on."""

from __future__ import annotations

from typing import NamedTuple

import xarray as xr

from stt_core import Check, checks_of

# A result that rests on data always has these topics. The text stands in if one has no check.
_TEXT_IF_UNCHECKED = {
    "Counts": "The values were not checked for counting noise.",
    "Units": "No interval rests on a table.",
    "Distribution": "The shape of the variation was not checked.",
    "Model choice": "No other form of the model was compared.",
    "Range of the fit": "The patches were not compared with the range of a fit.",
}


class Ground(NamedTuple):
    """One row of the table of what a finding rests on.

    Attributes:
        topic: What the checks bear on, such as ``Counts``.
        outcome: ``passed``, ``warning`` or ``not checked``.
        text: What the checks found.
    """

    topic: str
    outcome: str
    text: str


def grounds(result: xr.Dataset) -> list[Ground]:
    """Sum up a result's checks. A topic has passed only if every check in it ran, and passed."""
    checks = checks_of(result)
    if all(check.outcome == "failed" for check in checks):
        return []  # The warnings then say it all.
    checks_by_topic: dict[str, list[Check]] = {topic: [] for topic in _TEXT_IF_UNCHECKED}
    for check in checks:
        checks_by_topic.setdefault(check.topic, []).append(check)
    return [_sum_up(topic, topic_checks) for topic, topic_checks in checks_by_topic.items()]


def _sum_up(topic: str, checks: list[Check]) -> Ground:
    heading = topic or "Other"
    outcomes = {check.outcome for check in checks}
    messages: list[str] = [check for check in checks if check.outcome != "failed"]
    if "failed" in outcomes:
        messages.append("See the warnings.")
        return Ground(heading, "warning", " ".join(messages))
    text = " ".join(messages) or _TEXT_IF_UNCHECKED[topic]
    if outcomes == {"passed"}:
        return Ground(heading, "passed", text)
    return Ground(heading, "not checked", text)
