"""stt verify"""

from typing import Annotated

from typer import Argument, Exit

from stt_registry import options


def command(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="A system; else all.")] = None,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Recompute the papers' numbers. Exits with 1 on a miss."""
    from stt_registry.catalogue import registry
    from stt_registry.cli import output
    from stt_registry.systems import verify

    result = verify(name)
    output.save_and_print(result, out, verbose)
    # A plugin that did not load has had none of its claims checked.
    if not result.holds.all() or (name is None and registry().problems):
        raise Exit(1)
