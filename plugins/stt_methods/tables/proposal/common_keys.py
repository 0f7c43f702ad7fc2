"""The sections of a proposed study, and the keys that several kinds of study have."""

from stt_methods.tables.proposal.draft import Draft, symbols_for

DATA = "data"
FIT = "[[fit]]"
VARIATION = "[[variation]]"
AVERAGING = "[averaging]"


def propose_variables(draft: Draft, columns: list[str]) -> None:
    """Make these columns the variation's variables, under names that a formula can use."""
    draft.names = symbols_for(columns)
    if len(columns) == 1:
        draft.give(VARIATION, "columns", draft.names)
    else:
        comment = "The formula's names are looked up here, and the others are left out."
        draft.give(VARIATION, "choices", draft.names, comment)


def propose_groups(draft: Draft, columns: list[str], reason: str) -> None:
    """Add ``by``, if there are any columns whose groups are to be analysed apart."""
    if columns:
        by = columns[0] if len(columns) == 1 else columns
        draft.guess(AVERAGING, "by", by, reason, columns)


def propose_intervals(draft: Draft) -> None:
    """Ask for intervals, with a seed so that they can be repeated."""
    draft.give(AVERAGING, "intervals", 2000)
    draft.give(AVERAGING, "seed", 1)
