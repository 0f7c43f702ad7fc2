"""Fits in which each row has a label, such as its focal species or its treatment.

Labels that share a parameter are fitted together, with one error variance. Others are fitted apart,
each with its own.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import FormulaModel, InputError, LocalModel, Process
from stt_core.toolkit.columns import Codes, label_codes, table_name
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Name, ProcessModel, ProcessSum, Values, base_and_subscripts

LABEL = "(label)"
"""The input that holds each row's label, as a number."""


@attrs.frozen
class ByLabel(Process):
    """In each row, the formula of that row's label. ``tied`` gives some inputs another's value."""

    parts: Mapping[int, Process]
    tied: Mapping[str, str]

    def __call__(self, values: Values) -> Array:
        values = {**values, **{name: values[other] for name, other in self.tied.items()}}
        (_, first), *others = self.parts.items()
        found = first(values)
        for number, part in others:
            found = np.where(values[LABEL] == number, part(values), found)
        return found


class Block(NamedTuple):
    """Some labels that are fitted together, their rows, and the formula of each."""

    name: str
    rows: Codes
    parts: Mapping[int, Process]

    def model(self, whole: LocalModel, tied: Collection[str] = ()) -> LocalModel:
        """Give its model. The ``tied`` elements of one name all take the value of the first."""
        firsts: dict[str, str] = {}
        ties = {name: firsts.setdefault(base_and_subscripts(name)[0], name) for name in tied}
        ties = {name: first for name, first in ties.items() if name != first}
        names = dict.fromkeys(
            n for part in self.parts.values() for n in part.inputs if n not in ties
        )
        process = ByLabel("total", "value", (*names, LABEL), self.parts, ties)
        return ProcessModel(
            (process,),
            parameters={name: one for name, one in whole.parameters.items() if name in names},
            variables={name: one for name, one in whole.variables.items() if name in names},
        )


def _columns_in(index: Mapping[str, Any]) -> dict[str, str]:
    return {k: v for k, v in index.items() if isinstance(v, str) and (v not in index or v == k)}


def labels_of_rows(index: Mapping[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    """Put in the place of each column of a fit's index its labels, as they first appear."""
    found = dict(index)
    for letter, column in _columns_in(index).items():
        codes, labels = label_codes(table, column)
        found[letter] = [labels[code] for code in pd.unique(codes) if code >= 0]
    return found


def with_labels(
    candidates: Mapping[str, LocalModel | str], index: Mapping[str, Any], table: pd.DataFrame
) -> dict[str, LocalModel]:
    """Give all the candidates the same outputs. One that lacks a letter is alike for its labels."""
    labels = labels_of_rows(index, table)
    models = {}
    for name, given in candidates.items():
        if isinstance(given, str):
            models[name] = FormulaModel(given, index=labels)
        elif isinstance(given, FormulaModel):
            models[name] = attrs.evolve(given, index={**labels, **given.index})
        else:
            raise InputError("A fit with an index needs a formula, such as a[i]*N/(1 + b*N).")
    used = (k for one in models.values() if one.indexing for k in one.indexing.free_letters)
    letters = tuple(dict.fromkeys(used))
    return {name: attrs.evolve(one, _for_each=letters) for name, one in models.items()}


class Labelled(NamedTuple):
    """A model with an output for each label, and the output that each row is of, or -1."""

    model: LocalModel
    outputs: Codes

    @classmethod
    def of(cls, model: LocalModel, index: Mapping[str, Any], table: pd.DataFrame) -> Labelled:
        """``index`` gives the column of a letter's labels; or else a list, or another letter."""
        columns = _columns_in(index)
        coded = {letter: label_codes(table, column) for letter, column in columns.items()}
        assert model.indexing is not None
        letters = model.indexing.free_letters
        if set(letters) != set(columns) or len(model.outputs) != len(
            bindings := list(model.indexing.index.bindings(letters))
        ):
            raise InputError(
                f"The fit's index gives a column for {', '.join(columns) or 'no letter'}, and its "
                f"formula needs one for {', '.join(letters) or 'none'}. Give a column for just "
                "those letters that the formula does not sum over."
            )
        outputs = np.full(len(table), -1)
        for at, binding in enumerate(bindings):
            own = (np.append(np.array(n) == binding[k], False)[c] for k, (c, n) in coded.items())
            outputs[np.all([np.ones(len(table), bool), *own], axis=0)] = at
        if (outputs < 0).all():
            raise InputError(
                f"{table_name(table)}: no row's {' and '.join(columns.values())} is among the "
                f"index's labels, such as {model.outputs[0]!r}. Spell them alike."
            )
        return cls(model, outputs)

    def blocks(self, free: Collection[str]) -> Iterator[Block]:
        """Group the labels that have rows by the ``free`` parameters that they share."""
        model = self.model
        groups = list[tuple[set[str], dict[int, Process]]]()
        for at in np.unique(self.outputs[self.outputs >= 0]).tolist():
            total = ProcessSum.of(model, model.outputs[at])
            names = set(total.inputs) & set(free)
            parts = dict[int, Process]({at: total})
            for group in [group for group in groups if group[0] & names]:
                groups.remove(group)
                names = names | group[0]
                parts = group[1] | parts
            groups.append((names, parts))
        for _, parts in groups:
            name = " + ".join(model.outputs[at] for at in sorted(parts))
            yield Block(name, np.flatnonzero(np.isin(self.outputs, list(parts))), parts)


def for_elements(given: Mapping[str, Any], model: LocalModel, templates: bool) -> dict[str, Any]:
    """Give what is said of an indexed name to each element. A template's {j} becomes its label."""
    indexing = model.indexing
    assert indexing is not None

    def to_each(key: Name, value: Any, covered: Sequence[Name]) -> dict[Name, Any]:
        if not templates:
            return dict.fromkeys(covered, value)
        if key.subscripts:
            ways = [key.subscripts]
        else:
            ways = indexing.subscripts.get(key.base, [()])
        columns = {}
        for element, subscripts in product(covered, ways):
            binding = Name(key.base, subscripts).bind(element, indexing.index.labels)
            if binding is not None:
                column = _filled_in(value, binding)
                if "{" not in column:
                    columns[element] = column
        return columns

    values = indexing.by_element(given, model.inputs, to_each)
    return {name: value for name, value in values.items() if name in model.inputs}


def _filled_in(template: str, binding: Mapping[str, str]) -> str:
    for letter, label in binding.items():
        template = template.replace(f"{{{letter}}}", label)
    return template
