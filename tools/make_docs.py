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
from types import ModuleType
from typing import Literal, NamedTuple, get_args, get_origin

import griffe
import pandas as pd
from api_page import api_page
from surface import TOOLKITS

import stt_core
import stt_registry
from stt_core import plot
from stt_core.sections import Key, Section, describe_type, forms_of, is_section, keys_of
from stt_registry import describe
from stt_registry.cli import main
from stt_registry.study_document import headings, section_named
from stt_registry.summaries.base import format_cell

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
NOTICE = "<!-- Made by tools/make_docs.py. Edit the code that it reads, then run make docs. -->\n"


def markdown(table: pd.DataFrame) -> str:
    """Write a table as Markdown."""
    rows = [list(table.columns), ["---"] * len(table.columns)]
    for _, row in table.iterrows():
        rows.append([cell_text(value, column) for column, value in row.items()])
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def cell_text(value: object, column: str) -> str:
    """Write one value of a table, as code if its column holds code."""
    if column in ("formula", "name", "term", "model"):
        return f"`{value}`"
    return format_cell(value)


def system_page(card: stt_registry.ModelCard) -> str:
    """Write a system's page, from its card."""
    commands = f"    stt demo {card.name} --out DIR\n    stt verify {card.name}"
    parts = [f"# {card.title}", card.summary, commands, f"Source: {card.citation}"]
    for title, table in describe.card_tables(card).items():
        if len(table):
            parts += [f"## {title}", markdown(table)]
    if card.community:
        parts += [
            "## Settings for `stt coexist --param`",
            f"```text\n{inspect.getdoc(card.community)}\n```",
        ]
    example_module = sys.modules[card.example.tables.__module__]
    parts += ["## Example study", inspect.getdoc(example_module)]
    parts.append(f"```toml\n{card.example.study}```")
    return "\n\n".join(parts)


def key_row(name: str, key: Key) -> dict[str, str]:
    """Describe one key of a study file, as a row of a table."""
    main_form = forms_of(key.type)[0]
    if get_origin(main_form) is Literal:
        value = ", ".join(f'`"{choice}"`' for choice in get_args(main_form))
    else:
        value = describe_type(key.type).replace("a table", "values by name")
    if key.is_needed:
        default = "needed"
    elif key.default:
        default = f"`{json.dumps(key.default)}`"
    else:
        default = ""
    return {"name": name, "value": value, "default": default, "meaning": key.meaning}


def key_rows(section: type[Section], prefix: str = "") -> Iterator[dict[str, str]]:
    """Yield a row for each key that a file may have in a section, and for the keys inside those."""
    for name, key in keys_of(section).items():
        if not key.in_files:
            continue
        yield key_row(prefix + name, key)
        main_form = forms_of(key.type)[0]
        if is_section(main_form):
            yield from key_rows(main_form, f"{name}.")


def keys_page() -> str:
    """Write the page of every section's keys."""
    parts = [
        "# Keys of a study file",
        "A file starts with `format = 1`, and may have a `title`. A single item will do for a list "
        "of one. [Study files](study-files.md) has an example. The keys of [`[sweep]`](sweeps.md) "
        "are your own.",
    ]
    for heading in headings():
        section = section_named(heading)
        table = markdown(pd.DataFrame(key_rows(section)))
        parts += [f"## `[{section.heading}]`", inspect.getdoc(section), table]
    return "\n\n".join(parts)


def commands_page() -> str:
    """Write the page of every command's help."""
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


class Helper(NamedTuple):
    """One name in a toolkit. Helpers sort by the module that defines them, and then by name."""

    source_module: str
    name: str
    summary: str


def summary_of(definition: griffe.Object) -> str:
    """Return a docstring's first paragraph, or else a constant's value, to go in a table."""
    if definition.docstring:
        text = definition.docstring.value
    else:
        value = getattr(definition, "value", "")
        text = f"`{value}`"
    paragraph = text.split("\n\n")[0]
    return paragraph.replace("\n", " ").replace("``", "`").replace("|", "or")


def helpers_in(module: ModuleType) -> Iterator[Helper]:
    """Yield what is in a module's ``__all__``, or else the public names that it defines itself."""
    loader = griffe.GriffeLoader(search_paths=[ROOT, ROOT / "registry"], allow_inspection=False)
    packages = {name: loader.load(name) for name in ("stt_core", "stt_registry")}
    package, _, path = module.__name__.partition(".")
    for name, member in packages[package][path].members.items():
        if hasattr(module, "__all__"):
            is_offered = name in module.__all__
        else:
            is_offered = not member.is_alias and not name.startswith("_")
        if is_offered:
            definition = member.final_target if member.is_alias else member
            yield Helper(definition.module.path, name, summary_of(definition))


def toolkit_page() -> str:
    """Write the page of every toolkit's helpers."""
    parts = [
        "# Toolkits",
        "The helpers that a method may import, beside [the API](api.md). A system, or a question "
        "that writes `answer`, needs none. Import each from the module in the heading. "
        "Python's `help` gives its arguments.",
    ]
    for module in TOOLKITS:
        rows = [[f"`{helper.name}`", helper.summary] for helper in sorted(helpers_in(module))]
        table = pd.DataFrame(rows, columns=["helper", "job"])
        parts += [f"## {module.__name__}", inspect.getdoc(module), markdown(table)]
    return "\n\n".join(parts)


def references_page() -> str:
    """Write the page of every source that a layout cites."""
    references = set()
    for layout in stt_registry.registry().items["layout"].values():
        references.update(layout.references.values())
    return "# References\n\n" + "\n".join(f"- {reference}" for reference in sorted(references))


def generated_pages() -> dict[Path, str]:
    """Return the text of each page that comes from the code, by its path."""
    registry = stt_registry.registry()
    pages = {}
    for name, card in registry.items["system"].items():
        is_bundled = registry.sources["system", name].startswith("stt_plugins.")
        if is_bundled:
            pages[f"systems/{card.name}.md"] = system_page(card)
    pages["keys.md"] = keys_page()
    pages["commands.md"] = commands_page()
    pages["api.md"] = api_page()
    pages["toolkit.md"] = toolkit_page()
    pages["references.md"] = references_page()
    return {DOCS / name: f"{NOTICE}\n{text}\n" for name, text in pages.items()}


def is_up_to_date(path: Path, text: str) -> bool:
    """Say whether a stored page agrees with the text that the code now gives."""
    stored = path.read_text("utf-8")
    if path.name != "commands.md":
        return stored == text
    # The layout of help text belongs to Typer, whose version varies, so only the options count.
    options = {word for word in text.split() if word.startswith("--")}
    return options <= set(stored.split())


def check_pages() -> None:
    """Exit with a message if any stored page is out of date."""
    stale = [path.name for path, text in generated_pages().items() if not is_up_to_date(path, text)]
    if stale:
        sys.exit(f"Out of date: {', '.join(stale)}. Run make docs.")


def write_pages() -> None:
    """Write every page, and the figure of the periphyton's terms."""
    for path, text in generated_pages().items():
        path.write_text(text, encoding="utf-8")
    card = stt_registry.get_system("periphyton")
    result = stt_core.add_standing(stt_core.decompose(card.model, card.variation), card.standing)
    figure = plot.terms(result)
    figure.savefig(DOCS / "figures/periphyton.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    warnings.simplefilter("ignore", stt_core.ScaleTransitionWarning)
    if "--check" in sys.argv:
        check_pages()
    else:
        write_pages()
