"""Noticing that two labels which were declared as a nest are crossed."""

from collections.abc import Iterator

from stt_core import Check
from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.mixed.terms import Term
from stt_methods.tables.inspection.label_effects import label_effect

# The label's effect must be both this large, as an F ratio, and this significant.
_LEAST_RATIO = 1.5
_SIGNIFICANCE = 0.005


def crossing_warnings(
    name: str, values: Array, outer: Term, inner: Term, inner_labels: Codes
) -> Iterator[str]:
    """Warn if inner units with the same label are alike, though in different outer units.

    Args:
        name: The variable.
        values: Its value in each row.
        outer: A level of the nest.
        inner: The next level in.
        inner_labels: Each row's label at the inner level, whichever outer unit it is in.
    """
    effect = label_effect(values, outer.codes, inner.codes, inner_labels)
    if effect.ratio > _LEAST_RATIO and effect.p_value < _SIGNIFICANCE:
        yield Check.failed(
            "Units",
            f"{name} is alike wherever the {inner.name} label is the same, in whichever "
            f"{outer.name}. So the two are crossed, and a nest gives the wrong variance and "
            "intervals. Take the one that is a time out of nest, and give it as occasion, as in "
            f'occasion = "{inner.name}". A treatment or a gear goes in adjust.',
        )
