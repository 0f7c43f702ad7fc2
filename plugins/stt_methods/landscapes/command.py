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
    from stt_registry import toolkit
    from stt_registry.toolkit import run_file

    if toolkit.is_study(name):
        parameters = toolkit.numbers(param, "--param")
        file = toolkit.changed_study(name, parameters, simulation=simulation, averaging=averaging)
        return toolkit.deliver(run_file(file, only=["simulation"]), out, verbose)
    keys = {"seed": 0, **with_tables_read(simulation), **averaging}
    keys |= {"parameters": toolkit.plain_values(param, "--param")} if param else {}
    return toolkit.deliver(simulate(name, **keys), out, verbose)
