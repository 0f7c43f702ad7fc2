"""Fits in which each row has a label, such as its focal species or its treatment.

Labels that share a parameter are fitted together, as a *block* with one error variance. Other
labels are fitted apart, each with its own. An *element* is one label's version of an indexed name,
as ``a[low]`` is of ``a[i]``.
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
"""The input that holds each row's label, as the number of the model's output for that label."""


def base_name(name: str) -> str:
    """Return a name without its subscripts: ``a`` for ``a[low]``."""
    base, _ = base_and_subscripts(name)
    return base


@attrs.frozen
class ByLabel(Process):
    """A process that takes, in each row, the formula of that row's label.

    Attributes:
        formulas: The formula of each label, by the number of its output.
        ties: For each input that takes the value of another, that other's name.
    """

    formulas: Mapping[int, Process]
    ties: Mapping[str, str]

    def __call__(self, values: Values) -> Array:
        tied_values = {name: values[source] for name, source in self.ties.items()}
        values = {**values, **tied_values}
        first_output, *other_outputs = self.formulas
        mean = self.formulas[first_output](values)
        for output in other_outputs:
            mean = np.where(values[LABEL] == output, self.formulas[output](values), mean)
        return mean


class Block(NamedTuple):
    """Some labels that are fitted together.

    Attributes:
        name: Their names, joined by " + ".
        rows: The positions of their rows in the table.
        formulas: The formula of each label, by the number of its output.
    """

    name: str
    rows: Codes
    formulas: Mapping[int, Process]

    def model(self, indexed_model: LocalModel, tied: Collection[str] = ()) -> LocalModel:
        """Return a model with one output, for the block's rows.

        Among the elements in ``tied``, those of one name all take the value of the first.
        """
        first_elements: dict[str, str] = {}
        ties = {}
        for name in tied:
            first = first_elements.setdefault(base_name(name), name)
            if name != first:
                ties[name] = first
        inputs: dict[str, None] = {}  # An ordered set.
        for formula in self.formulas.values():
            inputs.update({name: None for name in formula.inputs if name not in ties})

        def used(declared: Mapping[str, Any]) -> dict[str, Any]:
            return {name: details for name, details in declared.items() if name in inputs}

        process = ByLabel("total", "value", (*inputs, LABEL), self.formulas, ties)
        return ProcessModel(
            (process,),
            parameters=used(indexed_model.parameters),
            variables=used(indexed_model.variables),
        )


def _label_columns(index: Mapping[str, Any]) -> dict[str, str]:
    """Return the column of each letter that has one, and not a list or another letter."""
    columns = {}
    for letter, source in index.items():
        if not isinstance(source, str):
            continue
        is_another_letter = source in index and source != letter
        if not is_another_letter:
            columns[letter] = source
    return columns


def labels_of_rows(index: Mapping[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    """Return a fit's index with each column replaced by its labels, as they first appear."""
    labels_by_letter = dict(index)
    for letter, column in _label_columns(index).items():
        codes, labels = label_codes(table, column)
        labels_by_letter[letter] = [labels[code] for code in pd.unique(codes) if code >= 0]
    return labels_by_letter


def with_labels(
    candidates: Mapping[str, LocalModel | str], index: Mapping[str, Any], table: pd.DataFrame
) -> dict[str, LocalModel]:
    """Give the table's labels to the candidates, so that they all have the same outputs.

    A candidate that lacks a letter has the same formula for all of that letter's labels.
    """
    labels = labels_of_rows(index, table)
    models = {}
    for name, candidate in candidates.items():
        if isinstance(candidate, str):
            models[name] = FormulaModel(candidate, index=labels)
        elif isinstance(candidate, FormulaModel):
            models[name] = attrs.evolve(candidate, index={**labels, **candidate.index})
        else:
            raise InputError("A fit with an index needs a formula, such as a[i]*N/(1 + b*N).")
    letters: list[str] = []
    for model in models.values():
        if model.indexing:
            letters += model.indexing.free_letters
    distinct_letters = tuple(dict.fromkeys(letters))
    return {name: attrs.evolve(model, _for_each=distinct_letters) for name, model in models.items()}


class _Group(NamedTuple):
    """Labels that are linked by shared parameters, while the blocks are being formed."""

    parameters: set[str]
    formulas: dict[int, Process]


class LabelledRows(NamedTuple):
    """A model with an output for each label, matched to the rows of a table.

    Attributes:
        model: The model.
        outputs: The number of each row's output, or -1 if the model lacks the row's label.
    """

    model: LocalModel
    outputs: Codes

    @classmethod
    def of(cls, model: LocalModel, index: Mapping[str, Any], table: pd.DataFrame) -> LabelledRows:
        """Match each row to an output, by the columns that the fit's ``index`` names."""
        columns = _label_columns(index)
        coded_columns = {letter: label_codes(table, column) for letter, column in columns.items()}
        outputs = np.full(len(table), -1)
        for output, binding in enumerate(_labels_of_outputs(model, columns)):
            is_match = np.ones(len(table), bool)
            for letter, (codes, labels) in coded_columns.items():
                matching_codes = np.flatnonzero(np.array(labels) == binding[letter])
                is_match &= np.isin(codes, matching_codes)
            outputs[is_match] = output
        if (outputs < 0).all():
            column_names = " and ".join(columns.values())
            raise InputError(
                f"{table_name(table)}: no row's {column_names} is among the index's labels, such "
                f"as {model.outputs[0]!r}. Spell them alike."
            )
        return cls(model, outputs)

    def blocks(self, free: Collection[str]) -> Iterator[Block]:
        """Group the labels that have rows by the ``free`` parameters that they share."""
        groups: list[_Group] = []
        for output in np.unique(self.outputs[self.outputs >= 0]).tolist():
            formula = ProcessSum.of(self.model, self.model.outputs[output])
            parameters = set(formula.inputs) & set(free)
            formulas: dict[int, Process] = {output: formula}
            linked_groups = [group for group in groups if group.parameters & parameters]
            for group in linked_groups:
                groups.remove(group)
                parameters = parameters | group.parameters
                formulas = group.formulas | formulas
            groups.append(_Group(parameters, formulas))
        for group in groups:
            outputs = sorted(group.formulas)
            name = " + ".join(self.model.outputs[output] for output in outputs)
            rows = np.flatnonzero(np.isin(self.outputs, outputs))
            yield Block(name, rows, group.formulas)


def _labels_of_outputs(model: LocalModel, columns: Mapping[str, str]) -> list[Mapping[str, str]]:
    """Return, for each of the model's outputs, the label of each letter.

    Raises:
        InputError: Unless just those letters that the formula does not sum over have ``columns``.
    """
    assert model.indexing is not None
    letters = model.indexing.free_letters
    if set(letters) == set(columns):
        bindings: list[Mapping[str, str]] = list(model.indexing.index.bindings(letters))
        if len(bindings) == len(model.outputs):
            return bindings
    with_column = ", ".join(columns) or "no letter"
    needing_column = ", ".join(letters) or "none"
    raise InputError(
        f"The fit's index gives a column for {with_column}, and its formula needs one for "
        f"{needing_column}. Give a column for just those letters that the formula does not sum "
        "over."
    )


def setting_by_element(
    setting: Mapping[str, Any], model: LocalModel, is_template: bool
) -> dict[str, Any]:
    """Give what a setting says of an indexed name to each of its elements.

    Args:
        setting: Values by name, such as a fit's ``bounds``. A name may be ``a``, ``a[i]`` or
            ``a[low]``, and the most specific one counts.
        model: The indexed model.
        is_template: Whether the values name columns, in which ``{j}`` stands for j's label.
    """
    indexing = model.indexing
    assert indexing is not None

    def spread(key: Name, value: Any, elements: Sequence[Name]) -> dict[Name, Any]:
        if not is_template:
            return dict.fromkeys(elements, value)
        if key.subscripts:
            subscript_choices = [key.subscripts]
        else:
            subscript_choices = indexing.subscripts.get(key.base, [()])
        columns = {}
        for element, subscripts in product(elements, subscript_choices):
            binding = Name(key.base, subscripts).bind(element, indexing.index.labels)
            if binding is None:
                continue
            column = _fill_template(value, binding)
            if "{" not in column:
                columns[element] = column
        return columns

    by_element = indexing.by_element(setting, model.inputs, spread)
    return {name: value for name, value in by_element.items() if name in model.inputs}


def _fill_template(template: str, binding: Mapping[str, str]) -> str:
    """Replace each letter in braces by its label."""
    for letter, label in binding.items():
        template = template.replace("{" + letter + "}", label)
    return template
