"""A study file's indices: their labels, and keys that are written once for them all."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import pandas as pd

from stt_core.columns.arrays import label_codes
from stt_core.errors import InputError
from stt_core.models.indices import Index
from stt_core.names import Claim, most_specific
from stt_core.quantities import split_names
from stt_core.sections import Section

S = TypeVar("S", bound=Section)


def labels_for(given: Mapping[str, Any], table: Callable[[str], pd.DataFrame]) -> dict[str, Any]:
    """Read each ``"TABLE.COLUMN"``, whose labels are taken in the order that they first appear."""
    found = dict(given)
    for letter, source in given.items():
        if isinstance(source, str) and "," in source:  # As on the command line.
            found[letter] = split_names(source)
        elif isinstance(source, str) and source not in given:
            in_file = re.fullmatch(r"(.*\.(?:csv|tsv|txt|xlsx?))(\.)(.+)", source)
            name, dot, column = in_file.groups() if in_file else source.partition(".")
            if not dot:
                raise InputError(
                    f"The index {letter} takes a list of labels, another letter, or "
                    '"TABLE.COLUMN"; '
                    f"not {source!r}."
                )
            codes, labels = label_codes(table(name), column)
            found[letter] = [labels[code] for code in pd.unique(codes) if code >= 0]
    return found


def spelled_out(section: S, index: Index) -> S:
    """Repeat whatever a section writes with a letter, such as ``means."E[i]"``, for each label."""
    return section.of({key: _spelled(value, index, {}) for key, value in section.given().items()})


def _spelled(value: Any, index: Index, binding: Mapping[str, str]) -> Any:
    def each(text: str) -> Iterator[dict[str, str]]:
        letters = [letter for letter in index.free(text) if letter not in binding]
        return ({**binding, **more} for more in index.bindings(letters))

    if isinstance(value, str):
        for letter, label in binding.items():
            value = value.replace(f"{{{letter}}}", label)
        return index.expand(value, binding)
    if isinstance(value, tuple):
        owns = ((item, each(item) if isinstance(item, str) else [binding]) for item in value)
        return [_spelled(item, index, own) for item, bindings in owns for own in bindings]
    if not isinstance(value, Mapping):
        return value
    claims = []
    spellings = {}
    for key, given in value.items():
        for labelled in each(key):
            name = index.expand(key, labelled)
            names = split_names(name)
            if len(set(names)) < len(names) and len(labelled) > len(binding):
                continue  # Letters run over the pairs of two different names.
            target = ",".join(sorted(names))  # A pair is the same in either order.
            spellings[target] = name
            claims.append(Claim(target, _spelled(given, index, labelled), key, len(labelled)))
    # The keys with letters set the order, so that it is the labels' own.
    claims.sort(key=lambda claim: claim.breadth == len(binding))
    return {spellings[target]: given for target, given in most_specific(claims).items()}
