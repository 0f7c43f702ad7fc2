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
from stt_methods.tables.matching import first_row_of_each


class SpeciesList(NamedTuple):
    """The species of a tally, and which of them each record is of.

    Attributes:
        codes: Each record's index among the species, or -1 if it is of none of them.
        names: The species, as text.
        labels: The same species with the type that the table gave them, which may be numeric.
    """

    codes: Codes
    names: list[str]
    labels: Any

    @classmethod
    def from_column(
        cls, records: pd.DataFrame, column: str, lump: Mapping[str, Sequence[Any]]
    ) -> SpeciesList:
        """Read the column of species, and put any that ``lump`` lists under their new names."""
        codes, names = label_codes(records, column)
        if not lump:
            first_rows = first_row_of_each(codes, len(names))[:-1]
            return cls(codes, names, records[column].array.take(first_rows))
        new_names = _lumped_names(column, names, lump)
        lumped = np.array([new_names.get(name, name) for name in names], object)
        recoding, labels = pd.factorize(lumped, sort=True)
        return cls(_recode(codes, recoding), list(labels), labels)

    def filtered(self, records: pd.DataFrame, column: str, where: Mapping[str, Any]) -> SpeciesList:
        """Keep the species that ``where`` names, or chooses by a trait such as their family."""
        is_wanted = np.ones(len(self.names), bool)
        for name, wanted in where.items():
            if find_column(records, name) == column:
                wanted_names = as_labels(wanted, self.names)
                require_known(f"{name} in {table_name(records)}", wanted_names, self.names)
                is_wanted &= np.isin(self.names, wanted_names)
            else:
                is_wanted &= self._have_trait(records, name, wanted)
        if is_wanted.all():
            return self
        if not is_wanted.any():
            raise InputError(f"{table_name(records)}: no {column} meets every condition in where.")
        recoding = np.where(is_wanted, is_wanted.cumsum() - 1, -1)
        names = [self.names[index] for index in np.flatnonzero(is_wanted)]
        return SpeciesList(_recode(self.codes, recoding), names, self.labels[is_wanted])

    def _have_trait(self, records: pd.DataFrame, name: str, wanted: Any) -> np.ndarray:
        """Say which species meet a condition. All do, if its column varies within a species."""
        has_species = self.codes >= 0
        trait = records[[require_column(records, name)]][has_species]
        codes = self.codes[has_species]
        first_rows = first_row_of_each(codes, len(self.names))
        if not is_constant(trait.iloc[:, 0], codes, first_rows):
            return np.ones(len(self.names), bool)
        return np.asarray(meets_conditions(trait, {name: wanted})[first_rows[:-1]])


def _lumped_names(
    column: str, names: list[str], lump: Mapping[str, Sequence[Any]]
) -> dict[str, str]:
    """Return the new name of each species that is lumped."""
    new_names: dict[str, str] = {}
    for new_name, species in lump.items():
        members = as_labels(list(species), names)
        require_known(f"{column} in lump", members, names)
        used_twice = new_names.keys() & members
        if not used_twice and new_name in names and new_name not in members:
            used_twice = {new_name}
        if used_twice:
            raise InputError(f"lump has two uses for {min(used_twice)!r}. Give it just one.")
        new_names |= dict.fromkeys(members, new_name)
    return new_names


def _recode(codes: Codes, recoding: Codes) -> Codes:
    """Replace each code by its entry in ``recoding``. The code -1 stays as it is."""
    return np.append(recoding, -1)[codes]
