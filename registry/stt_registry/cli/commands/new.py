"""stt new"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    name: Annotated[str, Argument(metavar="NAME", help="The plugin's name, such as my-algae.")],
    directory: Annotated[
        Path | None, Option("--dir", metavar="DIR", help="The package's folder; else ./NAME.")
    ] = None,
    question: Annotated[
        bool, Option("--question", help="Start a question, and not a system.")
    ] = False,
) -> None:
    """Write a small, working plugin package."""
    import shlex

    from stt_registry.template import new_plugin

    folder = new_plugin(name, directory, question=question)
    (module,) = folder.glob("stt_*/__init__.py")
    if question:
        subject = "question"
        example_command = "stt run " + shlex.quote(str(folder / "example"))
    else:
        subject = "model"
        example_command = f"stt demo {name}"
    quoted_folder = shlex.quote(str(folder.resolve()))
    print(f"Wrote {folder}. The {subject} is in {module}. Next:\n")
    print(f"    pip install -e {quoted_folder}")
    print(f"    stt check {name}")
    print(f"    {example_command}")
