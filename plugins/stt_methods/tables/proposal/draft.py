"""A study file in the making, and its text."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from stt_core.toolkit.formatting import format_toml
from stt_core.toolkit.formulas import FUNCTIONS
from stt_methods.tables.proposal.roles import REASONS, Roles
from stt_registry.toolkit.commands import study_of_table


def symbols_for(columns: Iterable[str]) -> dict[str, str]:
    """Give each column a name of its own that a formula can use."""
    column_by_symbol: dict[str, str] = {}
    for column in columns:
        without_units = re.sub(r"\(.*?\)", "", column)
        symbol = "_".join(re.findall(r"[A-Za-z0-9]+", without_units))
        if not symbol[:1].isalpha() or symbol in (*FUNCTIONS, "pi"):
            symbol = f"N{symbol}"
        while symbol in column_by_symbol:
            symbol += "_2"
        column_by_symbol[symbol] = column
    return column_by_symbol


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _comment(text: str) -> Iterator[str]:
    for line in textwrap.wrap(_printable(text), 98, break_long_words=False):
        yield f"# {line}"


def _section_order(heading: str) -> tuple[bool, bool]:
    """Put the fits first, then the variation, and the averaging last."""
    return "averaging" in heading, "variation" in heading


@attrs.define(eq=False)
class Draft:
    """The lines of each section, and what to tell the user.

    Attributes:
        reading: The keys with which the ``file`` is read, and ``reasons`` for any guesses.
        kind: What the table seems to be, such as "a nested survey".
        names: The column behind each name that the formula may use.
        used: The columns that some key names.
    """

    file: Path
    reading: dict[str, Any]
    reasons: dict[str, str] = attrs.field(factory=dict)
    kind: str = ""
    names: dict[str, str] = attrs.field(factory=dict)
    sections: dict[str, list[str]] = attrs.field(factory=dict)
    used: set[str] = attrs.field(factory=set)
    findings: list[str] = attrs.field(factory=list)
    warnings: list[str] = attrs.field(factory=list)

    def read(self, **changes: Any) -> pd.DataFrame:
        """Read the table with the keys so far, or with some of those changed."""
        keys = {key: value for key, value in (self.reading | changes).items() if value}
        return study_of_table(self.file, keys).tables["table"]

    def guess_reading(self, key: str, value: Any, why: str, columns: Iterable[str]) -> None:
        """Add a key for the table that rests on a guess about these columns."""
        self.reading[key] = value
        self.reasons[key] = f"A guess: {why}"
        self.used |= set(columns)

    def doubt(self, section: str, key: str, value: Any, when: str) -> None:
        """Add as a comment the key of a design that is about as likely, and say so."""
        self.offer(section, key, value, f"About as likely: if {when}.")
        self.warnings.append(
            f"Two designs are about as likely. If {when}, use the {key} that the file has as a "
            "comment, and see that the other keys suit it."
        )

    def say(self, section: str, comment: str) -> None:
        """Add a comment."""
        self.sections.setdefault(section, []).extend(_comment(comment))

    def give(self, section: str, key: str, value: Any, comment: str = "") -> None:
        """Add a key, under any comment."""
        self.say(section, comment)
        self.sections[section].append(f"{key} = {format_toml(value)}")

    def guess(self, section: str, key: str, value: Any, why: str, columns: Iterable[str]) -> None:
        """Add a key that rests on a guess about these columns."""
        self.give(section, key, value, f"A guess: {why}")
        self.used |= set(columns)

    def offer(self, section: str, key: str, value: Any, when: str) -> None:
        """Add a key as a comment."""
        line = f"# {key} = {format_toml(value)}  # {_printable(when)}"
        self.sections.setdefault(section, []).append(line)

    def left_out(self, roles: Roles) -> list[str]:
        """Say which columns no key names, and why."""
        by_reason: dict[str, list[str]] = {}
        for name, role in roles.roles.items():
            if name not in self.used and name not in self.names.values():
                by_reason.setdefault(REASONS[role], []).append(name)
        return [f"Left out, as {why}: {', '.join(names)}." for why, names in by_reason.items()]

    def _reading_from(self, folder: Path) -> Iterator[str]:
        def relative(file: str | Path) -> str:
            return Path(os.path.relpath(Path(file).resolve(), folder.resolve())).as_posix()

        yield f"file = {format_toml(relative(self.file))}"
        for key, value in self.reading.items():
            if not value:
                continue
            if key == "join":
                files = list(map(relative, value["data"]))
                value = value | {"data": files} if value.get("on") else files
            elif key == "tally" and "census" in value:
                value = value | {"census": relative(value["census"])}
            yield from _comment(self.reasons.get(key, ""))
            yield f"{key} = {format_toml(value)}"

    def text(self, folder: Path, roles: Roles) -> str:
        """Write the study file that is to go in a folder."""
        x = next(iter(self.names))
        sections = dict(self.sections)
        if "[[fit]]" in sections:
            wanted = f'the response\'s mean, such as "a*{x}/(1 + b*{x})"'
            others = ["# Any other name is estimated."]
        else:
            wanted = f'what one patch produces, such as "{x}/(1 + {x})"'
            others = [
                "# Give any other name a value, as here; or add a [[fit]] to estimate it.",
                "# parameters = { a = 0.7, b = { value = 0.03, se = 0.005 } }",
            ]
        title = f"Scale transition in {self.file.name}"
        lines = [
            *_comment(f"This table looks like {self.kind}. Check each guess against your design."),
            *(line for sentence in self.left_out(roles) for line in _comment(sentence)),
            "format = 1",
            f"title = {format_toml(title)}",
            "\n[model]",
            *_comment(f"Fill this in: {wanted}."),
            *_comment(f"It may use: {', '.join(self.names)}."),
            'formula = ""',
            *others,
            "\n[data.survey]",
            *self._reading_from(folder),
            *sections.pop("data", ()),
        ]
        for heading in sorted(sections, key=_section_order):
            lines += [f"\n{heading}", *sections[heading]]
        return "\n".join(lines) + "\n"
