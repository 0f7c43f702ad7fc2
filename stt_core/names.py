"""Names as typed records: an input with subscripts, and one of a study's numbers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import base_and_subscripts

Labels: TypeAlias = Mapping[str, Sequence[str]]
"""The labels of each of an index's letters."""

Binding: TypeAlias = Mapping[str, str]
"""A label for each of some letters."""

Target = TypeVar("Target", bound=Hashable)


class Name(NamedTuple):
    """A name such as ``a``, ``a[i,i]`` or ``a[oak,j]``. Each subscript is a letter or a label."""

    base: str
    subscripts: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Name:
        """Split a name at its brackets and commas."""
        base, subscripts = base_and_subscripts(text.strip())
        return cls(base.strip(), subscripts)

    def __str__(self) -> str:
        if self.subscripts:
            return f"{self.base}[{','.join(self.subscripts)}]"
        return self.base

    def letters(self, labels: Labels) -> list[str]:
        """List its letters, each once."""
        return [letter for letter in dict.fromkeys(self.subscripts) if letter in labels]

    def bind(self, element: Name, labels: Labels, known: Binding | None = None) -> Binding | None:
        """Find the label of each letter that turns this name into ``element``, if there are any.

        A letter has one label wherever it appears. A name with no subscripts covers every element.
        """
        binding = dict(known or {})
        if self.base != element.base:
            return None
        if not self.subscripts:
            return binding
        if len(self.subscripts) != len(element.subscripts):
            return None
        for subscript, label in zip(self.subscripts, element.subscripts, strict=True):
            if subscript not in labels:
                is_match = subscript == label
            else:
                is_match = binding.setdefault(subscript, label) == label
                is_match = is_match and label in labels[subscript]
            if not is_match:
                return None
        return binding


class Claim(NamedTuple, Generic[Target]):
    """The value that one key gives to one of the things that it covers.

    Attributes:
        key: As the user wrote it.
        breadth: How many letters the key has, written or implied.
    """

    target: Target
    value: Any
    key: str
    breadth: int


def most_specific(claims: Sequence[Claim[Target]]) -> dict[Target, Any]:
    """Give each target the value from the key with the fewest letters, whatever the keys' order.

    Raises:
        InputError: If two such keys give a target different values.
    """
    winners: dict[Target, Claim[Target]] = {}
    conflicts: dict[Target, Claim[Target]] = {}
    for claim in sorted(claims, key=lambda claim: -claim.breadth):
        earlier = winners.get(claim.target)
        if earlier is None or claim.breadth < earlier.breadth:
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
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_are_equal(first[k], second[k]) for k in first)
    return bool(np.array_equal(first, second))


class Quantity(NamedTuple):
    """One of a study's numbers.

    Attributes:
        kind: ``parameter``; or for variation ``mean``, ``variance``, ``covariance``, or the name of
            another setting such as ``cv``.
        inputs: The input that it belongs to, or the two of a covariance.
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
        return " ".join(filter(None, ["the", self.level, self.kind, "of", inputs]))

    @property
    def affixes(self) -> tuple[list[str], list[str]]:
        """The words before its inputs and after them, in its name."""
        if self.level:
            return [self.level], []
        return [], [] if self.kind in ("parameter", "mean") else [self.kind]

    @property
    def name(self) -> str:
        """What a sweep calls it: ``N``, ``N_variance``, ``R_C_covariance`` or ``site_N_N``."""
        before, after = self.affixes
        return "_".join([*before, *self.inputs, *after])


class Setting(str):
    """The label that ``map_settings`` gives a number: its name, and the quantity that it means."""

    quantity: Quantity

    def __new__(cls, quantity: Quantity) -> Setting:
        setting = super().__new__(cls, quantity.name)
        setting.quantity = quantity
        return setting

    def __getnewargs__(self) -> tuple[Any, ...]:  # For copying and pickling.
        return (self.quantity,)

    @classmethod
    def of(cls, kind: str, *inputs: str, level: str = "") -> Setting:
        """Label the mean, the variance or another number of some inputs."""
        return cls(Quantity(kind, inputs, level))


def parameter(name: str) -> Quantity:
    """Give the quantity that is a parameter's value."""
    return Quantity("parameter", (name,))


def quantity_labelled(label: str) -> Quantity:
    """Give the quantity behind a label from ``map_settings``. A plugin's may be plain text."""
    if isinstance(label, Setting):
        return label.quantity
    return Quantity(label, ())
