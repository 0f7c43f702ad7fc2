"""Writing a new plugin package."""

import os
import re
import runpy
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path
from string import Template

from stt_core.errors import InputError
from stt_core.output.folders import write_all
from stt_registry.catalogue import registry
from stt_registry.examples import example_files


def new_plugin(name: str, directory: str | os.PathLike[str] | None = None) -> Path:
    """Write an installable package into a new or empty folder, by default one called ``name``.

    A ``directory`` that already holds other things gets such a folder inside it.
    """
    if not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name) or name in (
        "core",
        "plugins",
        "registry",
    ):
        raise InputError(
            f"Name a system with lower-case letters, digits and hyphens, as my-algae; not {name!r}."
        )
    if name in (*registry().items["system"], *registry().items["model"]):
        raise InputError(f"{name!r} is already registered. Choose another name.")
    folder, module = Path(directory or name), f"stt_{name.replace('-', '_')}"
    if directory and folder.is_dir() and any(folder.iterdir()) and not (folder / module).exists():
        folder /= name
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use. Give a new or empty folder with --dir.")
    sources = {
        f"{module}/__init__.py": "plugin.py",
        "pyproject.toml": "pyproject.toml",
        f"tests/test_{module}.py": "test.py",
        "README.md": "README.md",
    }
    templates = files(__package__).joinpath("templates")
    texts = {
        path: Template(templates.joinpath(f"{source}.txt").read_text("utf-8")).substitute(
            name=name, module=module
        )
        for path, source in sources.items()
    }
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "plugin.py")
        draft.write_text(texts[f"{module}/__init__.py"], encoding="utf-8")
        card = runpy.run_path(str(draft))["CARD"]
    texts |= {f"example/{file}": text for file, text in example_files(card).items()}
    write_all(
        {
            folder / path: partial(Path.write_bytes, data=text.encode())
            for path, text in texts.items()
        }
    )
    return folder
