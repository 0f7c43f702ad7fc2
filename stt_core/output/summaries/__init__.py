"""A result in words and tables, for the terminal, the report and CSV alike."""

from collections.abc import Sequence

import attrs
import xarray as xr

from stt_core.output.summaries import averages, communities, dynamics, estimates, studies
from stt_core.output.summaries.base import Summary, generic
from stt_core.result import each_group, is_withheld, record

_BY_LAYOUT = {
    "decomposition": averages.decomposition,
    "fitness": averages.fitness,
    "curve": averages.curve,
    "plan": studies.plan,
    "grid": averages.grid,
    "grain": averages.grain,
    "comparison": averages.comparison,
    "fit": estimates.fit,
    "components": estimates.components,
    "equilibria": dynamics.equilibria,
    "effects": dynamics.effects,
    "stability": dynamics.stability,
    "trajectory": dynamics.trajectory,
    "simulation": dynamics.simulation,
    "coexistence": communities.coexistence,
    "removal": communities.removal,
}


def summarise(result: xr.Dataset) -> Summary:
    """Put any result into a ``finding``, ``tables``, a ``tidy`` table and ``methods``."""
    if groups := each_group(result):
        summary = studies.grouped(result, {label: summarise(one) for label, one in groups.items()})
    else:
        summary = _BY_LAYOUT.get(result.attrs.get("layout", ""), generic)(result)
    if (names := record(result, "inputs").get("undetermined")) and not groups:
        summary = attrs.evolve(summary, finding=_undetermined(result, summary.finding, names))
    if (standing := result.attrs.get("standing")) and "standing" not in summary.tidy:
        summary = attrs.evolve(summary, tidy=summary.tidy.assign(standing=standing))
    reshaping = record(result, "inputs").get("reshaping", ())
    return attrs.evolve(summary, methods=" ".join([*reshaping, summary.methods]).strip())


def _undetermined(result: xr.Dataset, finding: str, names: Sequence[str]) -> str:
    """Keep a finding only if it is about numbers that stand."""
    listed = ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
    cause = f"on {listed}, which the data say nothing about."
    if not is_withheld(result):
        return f"{finding} Some of the rest is undetermined, since it depends {cause}"
    return f"The answer is undetermined, since it depends {cause} The tables have what stands."
