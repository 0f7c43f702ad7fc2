"""Printing results, and saving them."""

import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import stt_core as stt
from stt_core.result import record, warnings_of
from stt_core.summary import Summary
from stt_registry.catalogue import registry
from stt_registry.storage import Results, in_reading_order, parts_of, store
from stt_registry.summaries.base import column_heading, format_cell, format_table, standing_sentence

# Heights are in lines, and widths in characters.
_SCREEN_HEIGHT = 30
_RESERVED_HEIGHT = 3
_TABLE_HEADER_HEIGHT = 4
_FEWEST_ROWS = 8
_MOST_ROWS = 200
_TEXT_WIDTH = 100
_UNLIMITED_WIDTH = 10_000


def print_paragraph(text: str) -> None:
    """Print a paragraph. It is wrapped for a terminal, and is otherwise one line.

    Args:
        text: The paragraph. Line breaks and other unprintable characters become spaces.
    """
    console = Console()
    width = min(console.width, _TEXT_WIDTH) if console.is_terminal else sys.maxsize
    print(textwrap.fill(format_cell(text), width, break_long_words=False, break_on_hyphens=False))


def print_warning(text: str) -> None:
    """Print a warning to standard error, after all that has been printed so far.

    Args:
        text: The warning, without the word "Warning".
    """
    sys.stdout.flush()
    line = Text.assemble(("Warning: ", "bold yellow"), format_cell(text))
    Console(stderr=True).print(line, soft_wrap=True)


def print_table(title: str, table: pd.DataFrame, most_rows: int = _MOST_ROWS) -> None:
    """Print a table's first rows at their full width, so that no number is cut short to fit."""
    if table.empty:
        return
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in table:
        is_numeric = table[name].dtype.kind in "fiu"
        grid.add_column(Text(column_heading(name)), justify="right" if is_numeric else "left")
    for row in format_table(table.head(most_rows)):
        grid.add_row(*map(Text, row))
    heading = Text(f"\n{title}" if title else "", "bold")
    Console(width=_UNLIMITED_WIDTH).print(heading, grid)
    if len(table) > most_rows:
        print(f"... and {len(table) - most_rows} more rows.")


def print_results(results: Results, verbose: bool, also: Collection[str] = ()) -> None:
    """Print the findings, the warnings, and as many tables as fit a screen.

    Args:
        results: One result, or the parts of an analysis by name.
        verbose: Print every part, table and note, however long that is.
        also: Further parts whose findings are wanted in any case.
    """
    parts = in_reading_order(results)
    main_name = next(iter(parts_of(results)))
    names = list(parts)
    # The leading parts are the main one, and any conclusions that come before it.
    leading_names = names[: names.index(main_name) + 1]
    summaries = {}
    for name, part in parts.items():
        if verbose or name in leading_names or name in also:
            summaries[name] = stt.summarise(part)

    title = parts[main_name].attrs.get("title")
    if title:
        Console().print(Text(format_cell(title), "bold"), soft_wrap=True)
    paragraphs = _opening_paragraphs(parts, summaries, leading_names, also, verbose)
    for position, paragraph in enumerate(paragraphs):
        if position > 0:
            print()
        for line in paragraph.split("\n"):
            print_paragraph(line)

    printed_names = []
    warnings: list[str] = []
    for name, part in parts.items():
        if verbose or name in leading_names or _is_an_answer(part):
            printed_names.append(name)
            warnings.extend(warnings_of(part))
    warnings = list(dict.fromkeys(warnings))

    if verbose:
        _print_everything(parts, summaries, leading_names)
        is_complete = True
    else:
        lines_used = sum(_height_of(text) for text in paragraphs + warnings)
        lines_left = _SCREEN_HEIGHT - _RESERVED_HEIGHT - lines_used
        is_complete = _print_what_fits(parts, leading_names, printed_names, lines_left)
    if warnings:
        print()
    for warning in warnings + registry().problems_so_far:
        print_warning(warning)
    if not is_complete:
        print("\nThe report (--out DIR) and --verbose have the rest.")


def _opening_paragraphs(
    parts: Mapping[str, xr.Dataset],
    summaries: Mapping[str, Summary],
    leading_names: Sequence[str],
    also: Collection[str],
    verbose: bool,
) -> list[str]:
    """Return the findings of the leading parts and of those in ``also``, and words on the data."""
    *conclusion_names, main_name = leading_names
    main = parts[main_name]
    paragraphs = [summaries[name].finding for name in conclusion_names]
    paragraphs.append(f"{summaries[main_name].finding} {standing_sentence(main)}".strip())
    for name in also:
        paragraphs.append(f"{name.capitalize()}: {summaries[name].finding}")

    data_sentences = []
    if not verbose:  # The verbose output has these among the methods.
        data_sentences.extend(record(main, "inputs").get("reshaping", ()))
    data_sentences.append(summaries[main_name].rows)
    data_paragraph = " ".join(data_sentences).strip()
    if data_paragraph:
        paragraphs.append(data_paragraph)
    return paragraphs


def _is_an_answer(part: xr.Dataset) -> bool:
    """Say whether a part answers one of the study's own questions."""
    return "question" in part.attrs and "side_analysis" not in part.attrs


def _height_of(paragraph: str) -> int:
    """Return the lines that a paragraph takes, with the blank one before it."""
    return 2 + len(paragraph) // _TEXT_WIDTH


def _print_what_fits(
    parts: Mapping[str, xr.Dataset],
    leading_names: Sequence[str],
    printed_names: Sequence[str],
    lines_left: int,
) -> bool:
    """Print the other findings, and the tables and notes that fit. Return whether that was all."""
    summaries = {name: stt.summarise(parts[name]) for name in printed_names}
    is_complete = len(printed_names) == len(parts)
    for name, summary in summaries.items():
        if name not in leading_names:
            print()
            print_paragraph(summary.finding)
            lines_left -= _height_of(summary.finding)

    for position, (title, table) in enumerate(_tables_by_importance(summaries.values())):
        if len(table) == 0:
            continue
        height = len(table) + _TABLE_HEADER_HEIGHT
        if height > lines_left and position > 0:  # The first table is printed in any case.
            is_complete = False
            continue
        most_rows = max(lines_left - _TABLE_HEADER_HEIGHT, _FEWEST_ROWS)
        print_table(title, table, most_rows)
        if len(table) > most_rows:
            is_complete = False
        lines_left -= height

    for summary in summaries.values():
        for note in summary.notes:
            lines_left -= _height_of(note)
            if lines_left < 0:
                return False
            print()
            print_paragraph(note)
    return is_complete


def _tables_by_importance(summaries: Iterable[Summary]) -> list[tuple[str, pd.DataFrame]]:
    """List titles and tables, with each part's first table before any part's second."""
    tables_by_part = [summary.tables.items() for summary in summaries]
    ordered = []
    for tables_of_one_rank in zip_longest(*tables_by_part):
        ordered += [titled for titled in tables_of_one_rank if titled is not None]
    return ordered


def _print_everything(
    parts: Mapping[str, xr.Dataset], summaries: Mapping[str, Summary], leading_names: Sequence[str]
) -> None:
    for name, summary in summaries.items():
        if len(parts) > 1:
            Console().print(Text(f"\n== {format_cell(name)} ==", "bold"), soft_wrap=True)
        if name not in leading_names:
            print_paragraph(f"{summary.finding} {standing_sentence(parts[name])}".strip())
        for title, table in summary.tables.items():
            print_table(title, table)
        for paragraph in (*summary.notes, summary.methods):
            if paragraph:
                print()
                print_paragraph(paragraph)


def print_where_saved(out: Path) -> None:
    """Tell the user where the results are, and which file to open."""
    message = f"Saved to {out}."
    report = out / "report.html"
    if report.is_file():
        message += f" Open {report} to read it."
    print(message)


def save_and_print(results: Results, out: Path | None, verbose: bool) -> None:
    """Finish a command: save its results if asked to, and print them.

    Args:
        results: One result, or the parts of an analysis by name.
        out: The file or folder from ``--out``, if any. No file that the command read is replaced.
        verbose: Print every part, table and note. Otherwise, print what fits a screen.
    """
    if out:
        store(results, out, protect_loaded_results=True)
    print_results(results, verbose)
    if out:
        print_where_saved(out)
