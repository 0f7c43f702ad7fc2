"""stt compare"""

from typing import Annotated, Any

from typer import Argument

from stt_registry.cli import options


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
    from stt_registry.cli import inputs, output
    from stt_registry.systems import compare

    roles: Any = inputs.assignments(role, "--role")
    output.deliver(compare(*(sources or ()), roles=roles), out, verbose)
