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

_NAME_PATTERN = r"[a-z][a-z0-9]*([-_][a-z0-9]+)*"
# A plugin's module is stt_NAME, and these would hide the project's own packages.
_RESERVED_NAMES = ("core", "methods", "plugins", "registry")


def new_plugin(
    name: str, directory: str | os.PathLike[str] | None = None, *, question: bool = False
) -> Path:
    """Write a small, working plugin package, with a test and an example study.

    The package is not installed. To use it, run ``pip install -e`` on its folder.

    Args:
        name: What to call the system or question: lower-case letters, digits and hyphens.
        directory: A new or empty folder for the package. By default, it is ``./NAME``. If it
            already holds other things, the package goes in a folder ``NAME`` inside it.
        question: Start a question, and not a system.

    Returns:
        The package's folder.

    Examples:
        >>> from stt_registry import new_plugin
        >>> folder = new_plugin("my-algae")
        >>> sorted(path.name for path in folder.iterdir())
        ['README.md', 'example', 'pyproject.toml', 'stt_my_algae', 'tests']
    """
    _require_free_name(name, question)
    module = "stt_" + name.replace("-", "_")
    folder = _choose_folder(name, module, directory)
    if question:
        texts = _question_files(name, module)
    else:
        texts = _system_files(name, module)
    writers = {}
    for path, text in texts.items():
        writers[folder / path] = partial(Path.write_bytes, data=text.encode())
    write_all(writers)
    return folder


def _require_free_name(name: str, is_question: bool) -> None:
    """Raise InputError unless a name is well formed, and nothing of its kind has taken it."""
    if not re.fullmatch(_NAME_PATTERN, name) or name in _RESERVED_NAMES:
        raise InputError(
            f"Name a plugin with lower-case letters, digits and hyphens, as my-algae; not {name!r}."
        )
    registered = registry().items
    if is_question:
        is_taken = name in registered["question"] or name in TAKEN_HEADINGS
    else:
        is_taken = name in registered["system"] or name in registered["model"]
    if is_taken:
        raise InputError(f"{name!r} is already registered. Choose another name.")


def _choose_folder(name: str, module: str, directory: str | os.PathLike[str] | None) -> Path:
    """Return the new or empty folder that the package will go in."""
    folder = Path(directory or name)
    if directory and folder.is_dir() and any(folder.iterdir()) and not (folder / module).exists():
        folder = folder / name
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is in use. Give a new or empty folder with {format_setting('directory')}."
        )
    return folder


def _system_files(name: str, module: str) -> dict[str, str]:
    """Return the text of each file of a system's package, by its path in the package."""
    fill = partial(_fill_template, name=name, module=module, kind="system")
    source = fill("plugin.py")
    texts = {
        f"{module}/__init__.py": source,
        "pyproject.toml": fill("pyproject.toml"),
        f"tests/test_{module}.py": fill("test.py"),
        "README.md": fill("README.md"),
    }
    # The example is simulated from the new card, so the new module has to be run.
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "plugin.py")
        draft.write_text(source, encoding="utf-8")
        card = runpy.run_path(str(draft))["CARD"]
    for file_name, text in example_files(card).items():
        texts[f"example/{file_name}"] = text
    return texts


def _question_files(name: str, module: str) -> dict[str, str]:
    """Return the text of each file of a question's package, by its path in the package."""
    fill = partial(_fill_template, name=name, module=module, kind="question")
    return {
        f"{module}/__init__.py": fill("question.py"),
        "pyproject.toml": fill("pyproject.toml"),
        f"tests/test_{module}.py": fill("test.py"),
        "README.md": fill("question-README.md"),
        "example/study.toml": fill("question-study.toml"),
        "example/patches.csv": _simulate_patches_csv(),
    }


def _fill_template(template_name: str, **placeholders: str) -> str:
    """Return the text of a file in ``templates/``, with each ``$placeholder`` filled in."""
    path = files(__package__).joinpath("templates").joinpath(f"{template_name}.txt")
    return Template(path.read_text("utf-8")).substitute(placeholders)


def _simulate_patches_csv() -> str:
    """Simulate a table for a question's example: 50 patches in each of two years."""
    years = np.repeat([2001, 2002], 50)
    scales = np.repeat([8, 14], 50)
    densities = np.random.default_rng(1).gamma(shape=3, scale=scales).round(2)
    table = pd.DataFrame({"year": years, "N": densities, "standing": "simulated"})
    return str(table.to_csv(index=False, lineterminator="\n"))
