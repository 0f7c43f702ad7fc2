"""Printing results, and saving them."""

import sys
import textwrap
from collections.abc import Collection, Mapping, Sequence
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
from stt_registry.summaries.base import cell, column_heading, format_table, standing_sentence

# Lines.
_SCREEN = 30
_MOST_ROWS = 200


def print_paragraph(text: str) -> None:
    """Print a paragraph, wrapped only for a terminal."""
    console = Console()
    width = min(console.width, 100) if console.is_terminal else sys.maxsize
    print(textwrap.fill(cell(text), width, break_long_words=False, break_on_hyphens=False))


def print_warning(text: str) -> None:
    """Print a warning to standard error, in its place among the output."""
    sys.stdout.flush()
    Console(stderr=True).print(
        Text.assemble(("Warning: ", "bold yellow"), cell(text)), soft_wrap=True
    )


def show_table(title: str, table: pd.DataFrame, most: int = _MOST_ROWS) -> None:
    """Print a table whole: no number is ever cut short to fit."""
    if table.empty:
        return
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in table:
        shown.add_column(
            Text(column_heading(name)),
            justify="right" if table[name].dtype.kind in "fiu" else "left",
        )
    for row in format_table(table.head(most)):
        shown.add_row(*map(Text, row))
    console = Console(width=10_000)
    console.print(Text(f"\n{title}" if title else "", "bold"), shown)
    if len(table) > most:
        print(f"... and {len(table) - most} more rows.")


def show(results: Results, verbose: bool, also: Collection[str] = ()) -> None:
    """Print the findings, the warnings, and as many tables as fit a screen; or else everything.

    ``also`` names further parts whose findings are wanted in any case.
    """
    parts = in_reading_order(results)
    main = next(iter(parts_of(results)))
    names = list(parts)
    leading = names[: names.index(main) + 1]
    summaries = {n: stt.summarise(parts[n]) for n in names if verbose or n in (*leading, *also)}
    title = parts[main].attrs.get("title")
    if title:
        Console().print(Text(cell(title), "bold"), soft_wrap=True)
    paragraphs = [summaries[name].finding for name in leading]
    paragraphs[-1] = f"{paragraphs[-1]} {standing_sentence(parts[main])}".strip()
    paragraphs += [f"{name.capitalize()}: {summaries[name].finding}" for name in also]
    if verbose:
        reshaping = ()
    else:
        reshaping = record(parts[main], "inputs").get("reshaping", ())
    paragraphs += filter(None, [" ".join([*reshaping, summaries[main].rows]).strip()])
    for at, paragraph in enumerate(paragraphs):
        print(end="\n" if at else "")
        for line in paragraph.split("\n"):
            print_paragraph(line)
    answers = [n for n in names if verbose or n in leading or _is_an_answer(parts[n])]
    warnings = dict.fromkeys(line for name in answers for line in warnings_of(parts[name]))
    room = _SCREEN - 3 - sum(2 + len(text) // 100 for text in (*paragraphs, *warnings))
    if verbose:
        is_whole = _show_all(parts, summaries, leading)
    else:
        is_whole = _show_some(parts, leading, answers, room)
    print(end="\n" if warnings else "")
    for warning in (*warnings, *registry().problems_so_far):
        print_warning(warning)
    if not is_whole:
        print("\nThe report (--out DIR) and --verbose have the rest.")


def _is_an_answer(part: xr.Dataset) -> bool:
    return "question" in part.attrs and "side_analysis" not in part.attrs


def _show_some(
    parts: Mapping[str, xr.Dataset], leading: Sequence[str], answers: Sequence[str], room: int
) -> bool:
    """Return the main tables, in the room that is left. Says whether that was everything."""
    summaries = {name: stt.summarise(parts[name]) for name in answers}
    is_whole = len(parts) == len(answers)
    for name in answers:
        if name not in leading:
            print()
            print_paragraph(summaries[name].finding)
            room -= 2 + len(summaries[name].finding) // 100
    # Each part's first table comes before any part's second.
    tables = [
        (at, *item) for one in summaries.values() for at, item in enumerate(one.tables.items())
    ]
    for count, (_, title, table) in enumerate(sorted(tables, key=lambda entry: entry[0])):
        if len(table) and (len(table) + 4 <= room or not count):
            most = max(room - 4, 8)
            show_table(title, table, most)
            is_whole &= len(table) <= most
            room -= len(table) + 4
        elif len(table):
            is_whole = False
    for note in (note for one in summaries.values() for note in one.notes):
        room -= 2 + len(note) // 100
        is_whole &= room >= 0
        if room >= 0:
            print()
            print_paragraph(note)
    return is_whole


def _show_all(
    parts: Mapping[str, xr.Dataset], summaries: Mapping[str, Summary], leading: Sequence[str]
) -> bool:
    for name, summary in summaries.items():
        if len(parts) > 1:
            Console().print(Text(f"\n== {cell(name)} ==", "bold"), soft_wrap=True)
        if name not in leading:
            print_paragraph(f"{summary.finding} {standing_sentence(parts[name])}".strip())
        for title, table in summary.tables.items():
            show_table(title, table)
        for note in filter(None, (*summary.notes, summary.methods)):
            print()
            print_paragraph(note)
    return True


def say_where(out: Path) -> None:
    """Point to what has been saved."""
    print(
        f"Saved to {out}."
        + (f" Open {out / 'report.html'} to read it." if (out / "report.html").is_file() else "")
    )


def save_and_print(results: Results, out: Path | None, verbose: bool) -> None:
    """Save if asked to, and print."""
    if out:
        store(results, out, strict=True)
    show(results, verbose)
    if out:
        say_where(out)
