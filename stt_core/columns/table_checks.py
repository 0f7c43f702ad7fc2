"""``TableChecks``: what a plugin notices about a table while the core reads its columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from stt_core import released

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray

    from stt_core.quantities import Array


class TableChecks:
    """Checks on a table, offered through the hook ``stt_table_checks``.

    A subclass writes any of the methods. Each check gives warnings, as text or as ``Check``, and
    may raise ``InputError``. The core calls every plugin's checks, and guesses nothing itself.
    """

    def check_labels(
        self, table: pd.DataFrame, column: str, labels: Sequence[str], codes: NDArray[np.intp]
    ) -> Iterable[str]:
        """Check a column that is about to be used as labels.

        Args:
            table: The whole table.
            column: The column's name.
            labels: Its distinct labels.
            codes: Each row's index among them. An empty cell is -1, or -2 in a row that is left
                out in any case because it has no numbers.

        Returns:
            Any warnings.
        """
        return ()

    def check_numbers(self, column: str, values: Array) -> Iterable[str]:
        """Check a column that is about to be used as numbers.

        Args:
            column: The column's name, or a formula of columns.
            values: Its values, with NaN for the missing.

        Returns:
            Any warnings.
        """
        return ()

    def check_survey(
        self,
        table: pd.DataFrame,
        numbers: Mapping[str, str],
        labels: Sequence[str],
        explained: Sequence[str],
    ) -> Iterable[str]:
        """Check a table whose rows are about to be taken as replicate samples.

        Args:
            table: The whole table.
            numbers: The column behind each variable. Any weights are under the empty name.
            labels: The columns that mark the units.
            explained: Columns in which a unit's rows may differ, such as a position or a gear.

        Returns:
            Any warnings.
        """
        return ()

    def check_patch_values(self, name: str, values: Array) -> Iterable[str]:
        """Check values that are about to be taken as exact, with no sampling error.

        Args:
            name: The model's input.
            values: Its value in each patch.

        Returns:
            Any warnings.
        """
        return ()

    def filter_order(self, column: str) -> int:
        """Rank a condition of ``where``, so that ``before_filter`` sees the rows that it needs.

        Args:
            column: The column that the condition is on.

        Returns:
            A rank. Conditions with a higher one are applied later.
        """
        return 0

    def before_filter(
        self, table: pd.DataFrame, column: str, chosen: Sequence[str], is_kept: NDArray[np.bool_]
    ) -> pd.DataFrame:
        """Look at the rows that a condition is about to drop.

        Args:
            table: The table so far, which must be left as it is.
            column: The column that the condition is on.
            chosen: The labels that it keeps.
            is_kept: Which rows have one of them.

        Returns:
            The same rows, with any warnings or records added to the copy.
        """
        return table

    def describe_rows(
        self, data: Any, patch: Sequence[str], names: Sequence[str], unit: str
    ) -> str:
        """Say what a table's rows are, so that a reader can catch what no check can.

        Args:
            data: The rows that a result uses, as the toolkit's ``Columns``.
            patch: The columns that mark a patch. With none, each row is a ``unit``.
            names: The variables whose raw means are worth giving.
            unit: What a row is taken to be, such as "patch" or "year".

        Returns:
            A sentence or two, or nothing.
        """
        return ""

    def advise_on_few_units(self, units: Sequence[str]) -> str:
        """Suggest what to do when a table has too few units to resample.

        Args:
            units: The columns that mark the units. With none, those are the rows.

        Returns:
            A sentence to add to the warning, or nothing.
        """
        return ""

    def explain_missing_column(self, table: pd.DataFrame, name: str) -> str:
        """Suggest why a column was not found.

        Args:
            table: The whole table.
            name: The name that was asked for.

        Returns:
            A sentence to add to the error, or nothing.
        """
        return ""

    def explain_unreadable_column(
        self, table: pd.DataFrame, column: str, cells: Sequence[str]
    ) -> str:
        """Say why a column cannot be read as numbers, and how to mend that.

        Args:
            table: The whole table.
            column: The column's name.
            cells: Its cells, as text.

        Returns:
            The whole error message, or nothing to leave it to the core.
        """
        return ""


def installed_checks() -> list[TableChecks]:
    """List what each plugin's ``stt_table_checks`` hook offers. Without the registry it is empty.

    This loads ``stt_registry.catalogue``, whose ``Registry.offered`` calls the hook.
    """
    return list(released.offered("table_check").values())
