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
    published_parts = [part for part in results if "published" in part]
    output.print_results(results, verbose, also=published_parts)
    if out:
        output.print_where_saved(out)
