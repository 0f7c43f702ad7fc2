"""Giving a study's parameters and draws the ordinary names of an indexed model."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import as_table, format_rows, label_codes, numeric_column, table_name
from stt_core.errors import InputError, require_known
from stt_core.models.indexing import Indexing
from stt_core.study.specification import Study


def with_ordinary_names(study: Study) -> Study:
    """Expand lists and tables of values, and rename Stan's columns, if the model has indices."""
    model = study.model
    indexing = model.indexing if model else None
    tabled = {k: v for k, v in study.parameters.items() if isinstance(v, Mapping) and "data" in v}
    require_known("indexed parameter", tabled, indexing.subscripts if indexing else ())
    if model is None or indexing is None:
        return study
    given = {
        k: _from_table(k, v, indexing) if k in tabled else v for k, v in study.parameters.items()
    }
    if study.draws is None:
        draws = None
        notes: list[str] = []
    else:
        draws, notes = _with_labels(study.draws, indexing)
    parameters = indexing.by_element(given, model.inputs)
    return attrs.evolve(study, parameters=parameters, draws=draws, notes=[*study.notes, *notes])


def _from_table(base: str, keys: Mapping[str, Any], indexing: Indexing) -> Any:
    """Read one row for each element. Gives values by label, as deep as there are subscripts."""
    table = as_table(keys["data"])
    uses = indexing.subscripts[base]
    given = [key for key in keys if key not in ("data", "column", "se")]
    letters = next((one for one in uses if sorted(one) == sorted(given)), given)
    if "column" not in keys or [indexing.index.labels.get(k) for k in letters] != indexing.axes(
        base
    ):
        example = ", ".join(f'{letter} = "COLUMN"' for letter in uses[0])
        raise InputError(
            f"To take {base} from a table, write "
            f'{{ data = "TABLE", column = "COLUMN", {example} }}.'
        )
    columns = {"value": keys["column"]} | ({"se": keys["se"]} if "se" in keys else {})
    numbers = {key: numeric_column(table, column) for key, column in columns.items()}
    coded = [label_codes(table, keys[letter]) for letter in letters]
    rows: dict[tuple[str, ...], list[int]] = {}
    for at in np.flatnonzero(~np.isnan(list(numbers.values())).any(axis=0)):
        labels = tuple([*names, ""][codes[at]] for codes, names in coded)
        rows.setdefault(labels, []).append(int(at))

    def below(labels: tuple[str, ...]) -> Any:
        if len(labels) < len(letters):
            return {one: below((*labels, one)) for one in indexing.axes(base)[len(labels)]}
        own = rows.get(labels, [])
        if len(own) != 1:
            if own:
                found = f"{format_rows(table.index[own])} all give"
            else:
                found = "no row gives"
            raise InputError(
                f"{table_name(table)}: {found} the {keys['column']} of {', '.join(labels)}, for "
                f"{indexing.index.name(base, labels)}. It needs exactly one."
            )
        return {key: float(values[own[0]]) for key, values in numbers.items()}

    return below(())


def _with_labels(draws: pd.DataFrame, indexing: Indexing) -> tuple[pd.DataFrame, list[str]]:
    """Stan numbers an array's elements from 1, as a[1,2] or a.1.2, in the labels' order.

    Labels that are those same numbers in another order could be read either way. They are taken
    as labels only if the columns come in that order. Also gives a warning about that.
    """
    plain = {str(name).replace(", ", ",").removesuffix("."): name for name in draws}
    lower = {name.casefold(): column for name, column in plain.items()}

    def column_for(base: str, subscripts: Any) -> Any:
        parts = list(map(str, subscripts))
        names = f"{base}[{','.join(parts)}]", ".".join([base, *parts])
        is_distinct = sum(one.casefold() == base.casefold() for one in indexing.subscripts) == 1
        found = (plain.get(n, lower.get(n.casefold()) if is_distinct else None) for n in names)
        return next(filter(None, found), None)

    renamed = dict[str, str]()
    notes = list[str]()
    for base in indexing.subscripts:
        axes = indexing.axes(base)
        elements = list(product(*axes))
        by_label = [column_for(base, labels) for labels in elements]
        by_place = [column_for(base, one) for one in product(*(range(1, len(a) + 1) for a in axes))]
        is_numbered = by_place.count(None) < by_label.count(None)
        if by_place != by_label and None not in (*by_place, *by_label):
            is_numbered = [column for column in draws if column in by_label] != by_label
            if is_numbered and "lp__" not in draws:
                notes.append(
                    f"{by_place[0]} in {table_name(draws)} is taken as the first element of "
                    f"{base}, which has the label {', '.join(elements[0])}, since Stan counts so. "
                    "If the numbers are labels, list the index's labels in rising order."
                )
        for at, axis in enumerate(axes if is_numbered else ()):
            extra = column_for(base, [len(axis) + 1 if k == at else 1 for k in range(len(axes))])
            if extra:
                raise InputError(
                    f"{table_name(draws)} has {extra}, but that index has only {len(axis)} labels. "
                    "List them all, in the order that Stan was given them."
                )
        for labels, column in zip(elements, by_place if is_numbered else by_label, strict=True):
            renamed |= {column: indexing.index.name(base, labels)} if column else {}
    return draws.rename(columns=renamed), notes
