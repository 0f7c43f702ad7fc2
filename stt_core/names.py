"""Names as typed records: an input with subscripts, and one of a study's numbers.

In ``a[i,oak]``, ``a`` is the base, and ``i`` and ``oak`` are subscripts. A subscript is either an
index letter (``i``), which stands for each of its labels in turn, or a label (``oak``). An element
is a name whose subscripts are all labels, such as ``a[ash,oak]``.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import base_and_subscripts

Labels: TypeAlias = Mapping[str, Sequence[str]]
"""The labels of each of an index's letters."""

Binding: TypeAlias = Mapping[str, str]
"""One label for each of some letters, such as ``{"i": "oak"}``."""

Target = TypeVar("Target", bound=Hashable)


class Name(NamedTuple):
    """A name such as ``a``, ``a[i,i]`` or ``a[oak,j]``.

    Attributes:
        base: The part before the brackets.
        subscripts: The parts within the brackets. Each is an index letter or a label.
    """

    base: str
    subscripts: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Name:
        """Split a name at its brackets and commas, and drop the spaces around each part."""
        base, subscripts = base_and_subscripts(text.strip())
        return cls(base.strip(), subscripts)

    def __str__(self) -> str:
        if self.subscripts:
            return f"{self.base}[{','.join(self.subscripts)}]"
        return self.base

    def letters(self, labels: Labels) -> list[str]:
        """Return the subscripts that are index letters, each once."""
        return [letter for letter in dict.fromkeys(self.subscripts) if letter in labels]

    def bind(self, element: Name, labels: Labels, known: Binding | None = None) -> Binding | None:
        """Find the labels that turn this name into an element.

        A letter has the same label wherever it appears, so ``a[i,i]`` covers ``a[oak,oak]`` but not
        ``a[oak,ash]``. A name with no subscripts covers every element that has its base.

        Args:
            element: A name whose subscripts are all labels.
            labels: The labels of each index letter.
            known: Any letters whose labels are already decided.

        Returns:
            The label of each letter, including the ``known`` ones; or ``None`` if this name does
            not cover the element.
        """
        binding = dict(known or {})
        if self.base != element.base:
            return None
        if not self.subscripts:
            return binding
        if len(self.subscripts) != len(element.subscripts):
            return None
        for subscript, label in zip(self.subscripts, element.subscripts, strict=True):
            if subscript in labels:
                bound_label = binding.setdefault(subscript, label)
                if bound_label != label or label not in labels[subscript]:
                    return None
            elif subscript != label:
                return None
        return binding


class Claim(NamedTuple, Generic[Target]):
    """The value that one key gives to one of the things that it covers.

    Attributes:
        target: What gets the value, such as the element ``a[oak,oak]``.
        value: The value.
        key: The key as the user wrote it, such as ``a[i,i]``.
        breadth: How many letters the key has, written or implied. Fewer is more specific.
    """

    target: Target
    value: Any
    key: str
    breadth: int


def most_specific(claims: Sequence[Claim[Target]]) -> dict[Target, Any]:
    """Give each target the value from the key with the fewest letters, whatever the keys' order.

    Args:
        claims: What every key says about every target that it covers.

    Returns:
        The value of each target, in the order in which the targets are first claimed.

    Raises:
        InputError: If the most specific keys for a target give it different values.
    """
    winners: dict[Target, Claim[Target]] = {}
    conflicts: dict[Target, Claim[Target]] = {}
    broadest_first = sorted(claims, key=lambda claim: -claim.breadth)
    for claim in broadest_first:
        earlier = winners.get(claim.target)
        if earlier is None or claim.breadth < earlier.breadth:
            # A more specific key settles any disagreement between broader ones.
            conflicts.pop(claim.target, None)
        elif claim.key != earlier.key and not _are_equal(claim.value, earlier.value):
            conflicts[claim.target] = earlier
        winners[claim.target] = claim
    if conflicts:
        target, earlier = next(iter(conflicts.items()))
        raise InputError(
            f"{earlier.key} and {winners[target].key} both cover {target}, and they disagree. "
            "Remove one, or give the elements that they share by their own labels."
        )
    return {claim.target: winners[claim.target].value for claim in claims}


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two values, which may be arrays or mappings of arrays."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        if first.keys() != second.keys():
            return False
        return all(_are_equal(first[key], second[key]) for key in first)
    return bool(np.array_equal(first, second))


class Quantity(NamedTuple):
    """One of a study's numbers: a parameter, or a number that describes variation.

    Attributes:
        kind: ``parameter``, ``mean``, ``variance``, ``covariance``, or the name of another setting
            of a variation, such as ``cv``.
        inputs: The input that it belongs to, or the two inputs of a covariance.
        level: For a variance component, its spatial level.
    """

    kind: str
    inputs: tuple[str, ...]
    level: str = ""

    def __str__(self) -> str:
        if self.kind == "parameter":
            return f"the parameter {self.inputs[0]}"
        if not self.inputs:
            return f"the variation's {self.kind}"
        inputs = " and ".join(dict.fromkeys(self.inputs))
        words = ["the", self.level, self.kind, "of", inputs]
        return " ".join(word for word in words if word)

    @property
    def affixes(self) -> tuple[list[str], list[str]]:
        """The words that come before the inputs in its ``name``, and the words that come after."""
        if self.level:
            return [self.level], []
        if self.kind in ("parameter", "mean"):
            return [], []
        return [], [self.kind]

    @property
    def name(self) -> str:
        """What a sweep calls it: ``N``, ``N_variance``, ``R_C_covariance`` or ``site_N_N``."""
        before, after = self.affixes
        return "_".join([*before, *self.inputs, *after])


class Setting(str):
    """The label that ``map_settings`` gives a number. As a string, it is the quantity's name.

    Attributes:
        quantity: The quantity that the label stands for.
    """

    quantity: Quantity

    def __new__(cls, quantity: Quantity) -> Setting:
        setting = super().__new__(cls, quantity.name)
        setting.quantity = quantity
        return setting

    def __getnewargs__(self) -> tuple[Any, ...]:  # For copying and pickling.
        return (self.quantity,)

    @classmethod
    def of(cls, kind: str, *inputs: str, level: str = "") -> Setting:
        """Return the label for the mean, the variance or another setting of some inputs."""
        return cls(Quantity(kind, inputs, level))


def parameter_quantity(name: str) -> Quantity:
    """Return the quantity that is a parameter's value."""
    return Quantity("parameter", (name,))


def quantity_labelled(label: str) -> Quantity:
    """Return the quantity for a label from ``map_settings``, which a plugin may give as text."""
    if isinstance(label, Setting):
        return label.quantity
    return Quantity(label, ())
