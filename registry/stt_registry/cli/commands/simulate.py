"""stt simulate"""

from typing import Annotated

from stt_registry.cli import options
from stt_registry.cli.options import Keys, KeysOf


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
    from stt_registry.cli import inputs, output
    from stt_registry.study import run_file
    from stt_registry.systems import simulate

    if inputs.is_study(name):
        parameters = inputs.numbers(param, "--param")
        file = inputs.changed_study(name, parameters, simulation=simulation, averaging=averaging)
        return output.deliver(run_file(file, only=["simulation"]), out, verbose)
    keys = {"seed": 0, **inputs.with_tables_read(simulation), **averaging}
    keys |= {"parameters": inputs.plain_values(param, "--param")} if param else {}
    return output.deliver(simulate(name, **keys), out, verbose)
