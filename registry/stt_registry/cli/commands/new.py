"""stt new"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    name: Annotated[str, Argument(metavar="NAME", help="The new system's name, such as my-algae.")],
    directory: Annotated[
        Path | None, Option("--dir", metavar="DIR", help="The package's folder; else ./NAME.")
    ] = None,
) -> None:
    """Write a small, working plugin package."""
    import shlex

    from stt_registry.template import new_plugin

    folder = new_plugin(name, directory)
    (module,) = folder.glob("stt_*/__init__.py")
    print(f"Wrote {folder}. The model is in {module}. Next:\n")
    print(
        f"    pip install -e {shlex.quote(str(folder.resolve()))}\n    stt check {name}\n    stt "
        f"demo {name}"
    )
