"""stt demo"""

from stt_registry import options


def command(
    name: options.System,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Run a system's whole example.

    A folder given to --out also gets the example's tables and study.toml, to adapt to your data.
    """
    from stt_registry.cli import output
    from stt_registry.systems import demo

    results = demo(name, out)
    output.show(results, verbose, [part for part in results if "published" in part])
    if out:
        output.say_where(out)
