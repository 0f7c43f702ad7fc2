"""stt demo"""

from stt_registry.cli import options


def command(name: options.System, out: options.Out = None) -> None:
    """Run a system's whole example.

    A folder given to --out also gets the example's tables and study.toml, to adapt to your data.
    """
    from stt_registry.cli import output
    from stt_registry.systems import demo

    output.show(demo(name, out))
    if out:
        output.say_where(out)
