"""Write the pages that come from the code: one for each system, keys, commands, API and the rest.

Usage: python tools/make_docs.py [--check]
"""

import contextlib
import inspect
import io
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

import griffe
import pandas as pd
from api_page import api_page
from surface import TOOLKITS

import stt_core
import stt_registry
from stt_core import plot
from stt_core.sections import Key, Section, forms_of, has_keys, in_words, keys_of
from stt_registry import describe
from stt_registry.cli import main
from stt_registry.study_document import headings, section_named
from stt_registry.summaries.base import cell

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
NOTICE = "<!-- Made by tools/make_docs.py. Edit the code that it reads, then run make docs. -->\n"


def markdown(table: pd.DataFrame) -> str:
    def text(value: object, column: str) -> str:
        if column in ("formula", "name", "term", "model"):
            return f"`{value}`"
        return cell(value)

    rows = [[text(value, column) for column, value in row.items()] for _, row in table.iterrows()]
    return "\n".join(
        f"| {' | '.join(row)} |" for row in (list(table), ["---"] * table.shape[1], *rows)
    )


def system_page(card: stt_registry.ModelCard) -> str:
    uses = f"    stt demo {card.name} --out DIR\n    stt verify {card.name}"
    parts = [f"# {card.title}", card.summary, uses, f"Source: {card.citation}"]
    for title, table in describe.card_tables(card).items():
        if len(table):
            parts += [f"## {title}", markdown(table)]
    if card.community:
        parts += [
            "## Settings for `stt coexist --param`",
            f"```text\n{inspect.getdoc(card.community)}\n```",
        ]
    parts += ["## Example study", inspect.getdoc(sys.modules[card.example.tables.__module__])]
    return "\n\n".join([*parts, f"```toml\n{card.example.study}```"])


def key_row(name: str, key: Key) -> dict[str, str]:
    first = forms_of(key.type)[0]
    if get_origin(first) is Literal:
        choices = [f'`"{one}"`' for one in get_args(first)]
    else:
        choices = []
    if key.default and not key.is_needed:
        default = f"`{json.dumps(key.default)}`"
    else:
        default = ""
    return {
        "name": name,
        "value": ", ".join(choices) or in_words(key.type).replace("a table", "values by name"),
        "default": "needed" if key.is_needed else default,
        "meaning": key.meaning,
    }


def key_rows(section: type[Section], prefix: str = "") -> Iterator[dict[str, str]]:
    for name, key in keys_of(section).items():
        if key.in_files:
            yield key_row(prefix + name, key)
            inner = forms_of(key.type)[0]
            if has_keys(inner):
                yield from key_rows(inner, f"{name}.")


def keys_page() -> str:
    parts = [
        "# Keys of a study file",
        "A file starts with `format = 1`, and may have a `title`. A single item will do for a list "
        "of one. [Study files](study-files.md) has an example. The keys of [`[sweep]`](sweeps.md) "
        "are your own.",
    ]
    for section in map(section_named, headings()):
        table = markdown(pd.DataFrame(key_rows(section)))
        parts += [f"## `[{section.heading}]`", inspect.getdoc(section), table]
    return "\n\n".join(parts)


def commands_page() -> str:
    os.environ["COLUMNS"] = "80"
    parts = [
        "# Commands",
        "Bad input exits with status 2 and one message. A failed check exits with 1.",
    ]
    for name in sorted(stt_registry.registry().items["command"]):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([name, "--help"])
        parts += [f"## stt {name}", f"```text\n{printed.getvalue()}```"]
    return "\n\n".join(parts)


def first_lines(module) -> Iterator[tuple[str, str, str]]:
    """The source, the name and the docstring's first paragraph of all that a module offers."""
    loader = griffe.GriffeLoader(search_paths=[ROOT, ROOT / "registry"], allow_inspection=False)
    packages = {name: loader.load(name) for name in ("stt_core", "stt_registry")}
    package, _, path = module.__name__.partition(".")
    for name, member in packages[package][path].members.items():
        is_own = not member.is_alias and not name.startswith("_")
        if name in getattr(module, "__all__", [name] * is_own):
            target = member.final_target if member.is_alias else member
            if target.docstring:
                text = target.docstring.value
            else:
                text = f"`{getattr(target, 'value', '')}`"
            text = text.split("\n\n")[0].replace("\n", " ").replace("``", "`")
            yield target.module.path, name, text.replace("|", "or")


def toolkit_page() -> str:
    parts = [
        "# Toolkits",
        "The helpers that a method may import, beside [the API](api.md). A system, or a question "
        "that writes `answer`, needs none. Import each from the module in the heading. "
        "Python's `help` gives its arguments.",
    ]
    for module in TOOLKITS:
        rows = [[f"`{name}`", text] for _, name, text in sorted(first_lines(module))]
        table = pd.DataFrame(rows, columns=["helper", "job"])
        parts += [f"## {module.__name__}", inspect.getdoc(module), markdown(table)]
    return "\n\n".join(parts)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stt_core.ScaleTransitionWarning)
    found = stt_registry.registry()
    bundled = [
        c
        for n, c in found.items["system"].items()
        if found.sources["system", n].startswith("stt_plugins.")
    ]
    pages = {f"systems/{card.name}.md": system_page(card) for card in bundled}
    pages |= {"keys.md": keys_page(), "commands.md": commands_page(), "api.md": api_page()}
    pages["toolkit.md"] = toolkit_page()
    sources = {r for layout in found.items["layout"].values() for r in layout.references.values()}
    pages["references.md"] = "# References\n\n" + "\n".join(f"- {r}" for r in sorted(sources))
    texts = {DOCS / name: f"{NOTICE}\n{text}\n" for name, text in pages.items()}
    if "--check" in sys.argv:
        # The layout of help text belongs to Typer, whose version varies, so only words count.
        stale = [
            p.name
            for p, text in texts.items()
            if p.name != "commands.md" and p.read_text("utf-8") != text
        ]
        flags = {word for word in pages["commands.md"].split() if word.startswith("--")}
        if flags - set((DOCS / "commands.md").read_text("utf-8").split()):
            stale += ["commands.md"]
        sys.exit(f"Out of date: {', '.join(stale)}. Run make docs." if stale else 0)
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    card = stt_registry.get_system("periphyton")
    result = stt_core.add_standing(stt_core.decompose(card.model, card.variation), card.standing)
    plot.terms(result).savefig(
        DOCS / "figures/periphyton.png", dpi=110, metadata={"Software": None}
    )
