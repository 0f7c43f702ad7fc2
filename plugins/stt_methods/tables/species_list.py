"""The species that a tally gives rows for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    Codes,
    as_labels,
    find_column,
    label_codes,
    meets_conditions,
    require_column,
    table_name,
)
from stt_core.toolkit.formatting import require_known
from stt_methods.tables.census import is_constant
from stt_methods.tables.matching import first_of_each


class SpeciesList(NamedTuple):
    """Each record's number among the ``names``, or -1; and those names as the table has them."""

    codes: Codes
    names: list[str]
    labels: Any

    @classmethod
    def of(
        cls, records: pd.DataFrame, column: str, lump: Mapping[str, Sequence[Any]]
    ) -> SpeciesList:
        """Read a column, and put any lumped species under their new names."""
        codes, names = label_codes(records, column)
        if not lump:
            return cls(
                codes, names, records[column].array.take(first_of_each(codes, len(names))[:-1])
            )
        renamed: dict[str, str] = {}
        for new, given in lump.items():
            members = as_labels(list(given), names)
            require_known(f"{column} in lump", members, names)
            twice = (renamed.keys() & members) or ({new} & set(names) - set(members))
            if twice:
                raise InputError(f"lump has two uses for {min(twice)!r}. Give it just one.")
            renamed |= dict.fromkeys(members, new)
        lumped = np.array([renamed.get(name, name) for name in names], object)
        places, labels = pd.factorize(lumped, sort=True)
        return cls(np.append(places, -1)[codes], list(labels), labels)

    def asked_for(
        self, records: pd.DataFrame, column: str, where: Mapping[str, Any]
    ) -> SpeciesList:
        """Keep those that ``where`` names, or that it chooses by their family or the like."""
        is_asked = np.ones(len(self.names), bool)
        is_named = self.codes >= 0
        for name, wanted in where.items():
            if find_column(records, name) == column:
                chosen = as_labels(wanted, self.names)
                require_known(f"{name} in {table_name(records)}", chosen, self.names)
                is_asked &= np.isin(self.names, chosen)
                continue
            other = records[[require_column(records, name)]][is_named]
            codes = self.codes[is_named]
            firsts = first_of_each(codes, len(self.names))
            if is_constant(other.iloc[:, 0], codes, firsts):
                is_asked &= meets_conditions(other, {name: wanted})[firsts[:-1]]
        if is_asked.all():
            return self
        if not is_asked.any():
            raise InputError(f"{table_name(records)}: no {column} meets every condition in where.")
        places = np.append(np.where(is_asked, is_asked.cumsum() - 1, -1), -1)
        names = [name for name, is_kept in zip(self.names, is_asked, strict=True) if is_kept]
        return SpeciesList(places[self.codes], names, self.labels[is_asked])
