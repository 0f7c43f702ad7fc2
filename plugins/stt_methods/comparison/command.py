"""stt compare"""

from typing import Annotated, Any

from typer import Argument

from stt_registry import options


def command(
    sources: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME | STUDY.toml | FOLDER | RESULT.nc]...",
            help="Systems, study files and saved results; else every system.",
        ),
    ] = None,
    role: options.Role = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Compare what variation does in several systems, and by which mechanisms."""
    from stt_methods.comparison.sources import compare
    from stt_registry.toolkit.commands import parse_assignments, save_and_print

    roles: Any = parse_assignments(role, "--role")
    comparison = compare(*(sources or ()), roles=roles)
    save_and_print(comparison, out, verbose)
