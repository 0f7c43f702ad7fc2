"""stt export"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stt_registry import options


def command(
    *,
    name: Annotated[
        str, Argument(metavar="NAME | STUDY.toml", help="A registered system, or a study file.")
    ],
    language: Annotated[
        str | None, Option(metavar="c|fortran|r|python", help="By default, as --out's suffix says.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="exact, quadratic or mean-field; else the best.")
    ] = None,
    param: options.Param = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, it is printed.")] = None,
) -> None:
    """Write a regional model as source that needs no package.

    It defines regional, which gives the means' next values or their rates of change.
    """
    from stt_methods.embed.studies import export_named
    from stt_registry.toolkit.commands import parse_numbers, print_warning

    text, warnings = export_named(name, parse_numbers(param, "--param"), language, method, out)
    print(f"Saved to {out}.\n" if out else text, end="")
    for warning in warnings:
        print_warning(warning)
