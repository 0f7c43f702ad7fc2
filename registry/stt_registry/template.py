"""Writing a new plugin package."""

import os
import re
import runpy
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.routes import format_setting
from stt_registry.catalogue import registry
from stt_registry.examples import example_files
from stt_registry.folders import write_all
from stt_registry.hooks import TAKEN_HEADINGS


def new_plugin(
    name: str, directory: str | os.PathLike[str] | None = None, *, question: bool = False
) -> Path:
    """Write an installable package into a new or empty folder, by default one called ``name``.

    It holds a system, or else a ``question``. A ``directory`` that already holds other things gets
    such a folder inside it.
    """
    if not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name) or name in (
        "core",
        "methods",
        "plugins",
        "registry",
    ):
        raise InputError(
            f"Name a plugin with lower-case letters, digits and hyphens, as my-algae; not {name!r}."
        )
    taken = [*registry().items["system"], *registry().items["model"]]
    if name in ([*registry().items["question"], *TAKEN_HEADINGS] if question else taken):
        raise InputError(f"{name!r} is already registered. Choose another name.")
    folder = Path(directory or name)
    module = f"stt_{name.replace('-', '_')}"
    if directory and folder.is_dir() and any(folder.iterdir()) and not (folder / module).exists():
        folder /= name
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is in use. Give a new or empty folder with {format_setting('directory')}."
        )
    sources = {
        f"{module}/__init__.py": "question.py" if question else "plugin.py",
        "pyproject.toml": "pyproject.toml",
        f"tests/test_{module}.py": "test.py",
        "README.md": "question-README.md" if question else "README.md",
    } | ({"example/study.toml": "question-study.toml"} if question else {})
    templates = files(__package__).joinpath("templates")
    texts = {
        path: Template(templates.joinpath(f"{source}.txt").read_text("utf-8")).substitute(
            name=name, module=module, kind="question" if question else "system"
        )
        for path, source in sources.items()
    }
    if question:
        texts["example/patches.csv"] = _patches()
    else:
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


def _patches() -> str:
    """Simulate a table for a question's example: 50 patches in each of two years."""
    densities = np.random.default_rng(1).gamma(3, np.repeat([8, 14], 50)).round(2)
    table = pd.DataFrame({"year": np.repeat([2001, 2002], 50), "N": densities})
    return str(table.assign(standing="simulated").to_csv(index=False, lineterminator="\n"))
