"""stt simulate"""

from typing import Annotated

from stt_registry import options
from stt_registry.options import Keys, KeysOf


def command(
    *,
    name: options.SystemOrStudy,
    param: options.Param = None,
    simulation: Annotated[Keys, KeysOf("simulation")],
    averaging: options.Intervals,
    out: options.Out = None,
    verbose: options.Verbose = False,
) -> None:
    """Simulate patches, and measure the transition and its terms.

    With a study file, the options take the place of its keys.
    """
    from stt_methods.landscapes.systems import simulate, with_tables_read
    from stt_registry.toolkit.commands import (
        is_study,
        parse_numbers,
        parse_values,
        read_study_with_options,
        save_and_print,
    )
    from stt_registry.toolkit.studies import run_file

    if is_study(name):
        parameters = parse_numbers(param, "--param")
        file = read_study_with_options(name, parameters, simulation=simulation, averaging=averaging)
        return save_and_print(run_file(file, only=["simulation"]), out, verbose)
    keys = {"seed": 0, **with_tables_read(simulation), **averaging}
    keys |= {"parameters": parse_values(param, "--param")} if param else {}
    return save_and_print(simulate(name, **keys), out, verbose)
