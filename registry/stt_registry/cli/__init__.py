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

_BAD_INPUT_STATUS = 2


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"scale-transition {version('scale-transition')}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Scale transition theory: from a local model and field data to regional dynamics.

    Start with: stt demo caddisfly
    """


@contextmanager
def _exit_cleanly_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as an exit, so that workers are ended and drafts of files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def exit_on_signal(signal_number: int, _frame: object) -> None:
        sys.exit(128 + signal_number)  # The status that a shell gives to a killed process.

    earlier_handler = signal.signal(signal.SIGTERM, exit_on_signal)
    if earlier_handler is None:  # It was not set from Python.
        earlier_handler = signal.SIG_DFL
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for a failed check."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        callback=_global_options,
    )
    if arguments and arguments[0] == "--":
        arguments = arguments[1:]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A legacy code page has no Δ.
    try:
        with warnings.catch_warnings(), _exit_cleanly_on_sigterm():
            # A command prints these itself, from the result.
            warnings.filterwarnings("ignore", category=UserWarning)
            arguments = _add_commands(app, arguments)
            app(arguments, prog_name="stt")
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
        message = str(error) or "out of memory. Try a smaller problem."
        print(f"Error: {message}", file=sys.stderr)
        return _BAD_INPUT_STATUS
    return 0


def _add_commands(app: typer.Typer, arguments: list[str]) -> list[str]:
    """Give the app the command that is asked for, or else a list of them all.

    Returns:
        The arguments that the app should parse.
    """
    commands = registry().offered("command")
    first_word = arguments[0] if arguments else "-"
    if first_word not in commands and not first_word.startswith("-"):
        # The quick look-up did not find it, so load every plugin.
        commands = registry().items["command"]
        if first_word not in commands:
            for problem in registry().problems:
                print(f"Warning: {problem}", file=sys.stderr)
    if first_word not in commands:
        # The list needs only each command's help. Making its options would import the core.
        for name in sorted(commands):
            app.command(name, help=commands[name].__doc__)(lambda: None)
        return arguments
    from stt_registry.cli.keys import with_implied_values, with_options

    command = commands[first_word]
    app.command(first_word)(with_options(command))
    return with_implied_values(arguments, command)
