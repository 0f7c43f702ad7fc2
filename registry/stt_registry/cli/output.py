"""Printing results, and saving them."""

import sys
import textwrap
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import stt_core as stt
from stt_core.output.storage import Results, parts_of, store
from stt_core.output.summaries.base import cell, heading, standing_sentence
from stt_core.result import lines
from stt_registry.catalogue import registry

_MOST_ROWS = 40


def say(text: str) -> None:
    """Print a paragraph, wrapped only for a terminal."""
    console = Console()
    width = min(console.width, 100) if console.is_terminal else sys.maxsize
    print(textwrap.fill(cell(text), width, break_long_words=False, break_on_hyphens=False))


def warn(text: str) -> None:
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
            Text(heading(name)), justify="right" if table[name].dtype.kind in "fiu" else "left"
        )
    for row in table.head(most).itertuples(index=False):
        shown.add_row(*(Text(cell(value)) for value in row))
    console = Console(width=10_000)
    console.print(Text(f"\n{title}" if title else "", "bold"), shown)
    if len(table) > most:
        print(f"... and {len(table) - most} more rows; --out saves them all.")


def show(results: Results, most: int = _MOST_ROWS) -> None:
    """Print each part: its finding, its tables, then its warnings."""
    parts, said = parts_of(results), set()
    main = parts.pop(first := next(iter(parts)))
    # The main result comes last, where the eye ends up.
    for name, result in [*parts.items(), (main.attrs.get("title") or first, main)]:
        if parts:
            Console().print(Text(f"\n== {cell(name)} ==", "bold"), soft_wrap=True)
        summary = stt.summarise(result)
        say(f"{summary.finding} {standing_sentence(result)}".strip())
        for title, table in summary.tables.items():
            show_table(title, table, most)
        for at, note in enumerate(summary.notes):
            print(end="" if at else "\n")
            say(note)
        for warning in lines(result, "warnings"):
            if warning not in said or result is main:
                warn(warning)
            said.add(warning)
    if registry.cache_info().currsize:
        for problem in registry().problems:
            warn(problem)


def say_where(out: Path) -> None:
    """Point to what has been saved."""
    print(
        f"\nSaved to {out}." + (f" Open {out / 'report.html'} to read it." if out.is_dir() else "")
    )


def deliver(results: Results, out: Path | None, most: int = _MOST_ROWS) -> None:
    """Save if asked to, and print."""
    if out:
        store(results, out, strict=True)
    show(results, most)
    if out:
        say_where(out)
