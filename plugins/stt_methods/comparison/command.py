"""stt compare"""

from typing import Annotated, Any

from typer import Argument

from stt_registry import options


def command(
    sources: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME | RESULT.nc]...", help="Systems and saved results; else every system."
        ),
    ] = None,
    role: options.Role = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Compare mechanisms across systems and saved results."""
    from stt_methods.comparison.systems import compare
    from stt_registry import toolkit

    roles: Any = toolkit.assignments(role, "--role")
    toolkit.deliver(compare(*(sources or ()), roles=roles), out, verbose)
