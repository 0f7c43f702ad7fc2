"""Noticing that two labels which were declared as a nest are crossed."""

from collections.abc import Iterator

from stt_core import Check
from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.tables.inspection.label_effects import label_effect


def crossing(
    name: str, values: Array, outer: str, inner: str, parents: Codes, units: Codes, labels: Codes
) -> Iterator[str]:
    """Warn if units with the same label are alike in different parents."""
    found = label_effect(values, parents, units, labels)
    if found.ratio > 1.5 and found.p_value < 0.005:
        yield Check.failed(
            "Units",
            f"{name} is alike wherever the {inner} label is the same, in whichever {outer}. So "
            "the two are crossed, and a nest gives the wrong variance and intervals. Take the "
            "one that is a time out of nest, and give it as occasion, as in occasion = "
            f'"{inner}". A treatment or a gear goes in adjust.',
        )
