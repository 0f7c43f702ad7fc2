"""The ``stt`` command. Its subcommands come from the hook ``stt_commands``.

Their modules import the numerical libraries only inside their functions, so that ``--help`` is
quick.
"""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from stt_registry.catalogue import registry


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"scale-transition {version('scale-transition')}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Scale transition theory: from a local model and field data to regional dynamics.

    Start with: stt demo caddisfly
    """


@contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """Treat SIGTERM as an exit, so that workers are ended and drafts of files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for a failed check."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        callback=_top,
    )
    if arguments[:1] == ["--"]:
        arguments = arguments[1:]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A legacy code page has no Δ.
    try:
        with warnings.catch_warnings(), _unwinding_when_terminated():
            # A command prints these itself, from the result.
            warnings.filterwarnings("ignore", category=UserWarning)
            app(_add_commands(app, arguments), prog_name="stt")
    except SystemExit as stop:
        if isinstance(stop.code, int):
            return stop.code
        return 1
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        return 0
    except (ValueError, OSError, MemoryError) as error:
        from stt_core.errors import InputError

        if isinstance(error, ValueError) and not isinstance(error, InputError):
            raise
        print(f"Error: {str(error) or 'out of memory. Try a smaller problem.'}", file=sys.stderr)
        return 2
    return 0


def _add_commands(app: typer.Typer, arguments: list[str]) -> list[str]:
    """Give the app the command that is asked for, or else list them all. Returns what it parses."""
    commands = registry().offered("command")
    chosen = next(iter(arguments), "-")
    if chosen not in commands and not chosen.startswith("-"):
        commands = registry().items["command"]
        if chosen not in commands:
            for problem in registry().problems:
                print(f"Warning: {problem}", file=sys.stderr)
    if chosen not in commands:
        for name in sorted(commands):  # The list needs only their first lines.
            app.command(name, help=commands[name].__doc__)(lambda: None)
        return arguments
    from stt_registry.cli.keys import with_implied_values, with_options

    app.command(chosen)(with_options(commands[chosen]))
    return with_implied_values(arguments, commands[chosen])
