"""Figures. Each function takes a result and returns a Matplotlib figure."""

from collections.abc import Callable

import xarray as xr
from matplotlib.figure import Figure

from stt_core.plot.averages import comparison, grain, local_curve, maps, sweep, terms
from stt_core.plot.communities import pairs, partition, removal
from stt_core.plot.dynamics import effects, landscape, production, stability, trajectory, unfolding
from stt_core.plot.estimates import distribution, fit, levels
from stt_core.plot.studies import curve, groups, plan
from stt_core.result import HEADLINES, each_group, is_withheld, swept_dimensions

__all__ = [
    "comparison",
    "curve",
    "distribution",
    "effects",
    "figures",
    "fit",
    "grain",
    "groups",
    "landscape",
    "levels",
    "local_curve",
    "maps",
    "pairs",
    "partition",
    "plan",
    "production",
    "removal",
    "stability",
    "sweep",
    "terms",
    "trajectory",
    "unfolding",
]


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Return every figure that suits a result, by caption."""
    layout, has_curves = result.attrs.get("layout"), result.attrs.get("curves", "{}") != "{}"
    if own := each_group(result):
        if len(own) > 1 and layout in HEADLINES:
            return {"Each group's estimate, with any interval.": groups(result)}
        return {
            f"{label}: {caption}": drawn
            for label, one in list(own.items())[:6]
            for caption, drawn in figures(one).items()
        }
    if is_withheld(result):
        return {}
    if "pair_outcome" in result:
        return {"Each invader's growth rate, and each pair's outcome.": pairs(result)}
    averaged = layout in ("decomposition", "fitness")
    swept = len(swept_dimensions(result)) if averaged else None
    fitted = layout == "fit" and bool({"fitted", "profile_value"} & set(result.data_vars))
    by_level = layout == "components" or (swept == 0 and "contribution_by_level" in result)
    choices: list[tuple[bool, Callable[[xr.Dataset], Figure], str]] = [
        (swept == 0, terms, "From the mean field to the regional value, term by term."),
        (swept == 0 and has_curves, local_curve, "The local curve, over the spatial distribution."),
        (swept == 1, sweep, "The mean field and the regional value along the sweep."),
        (by_level and result.sizes["level"] > 1, levels, "What each spatial level contributes."),
        (
            "observed_quantile" in result,
            distribution,
            "The units' own values, and the distribution.",
        ),
        (fitted, fit, "The fit, and the profile likelihood of each parameter."),
        (
            layout == "equilibria" and has_curves,
            production,
            "Production curves, with equilibria (filled if stable).",
        ),
        (layout == "curve", curve, "The local and regional curves, with their optima and zeros."),
        (layout == "plan", plan, "What each design would give (±2 Monte Carlo errors)."),
        (layout == "effects", effects, "How far each term moves the equilibrium."),
        (layout == "stability", stability, "The leading eigenvalue along the sweep."),
        (
            layout in ("trajectory", "simulation"),
            trajectory,
            "Regional means and the transition through time.",
        ),
        (layout == "simulation" and "contribution" in result, unfolding, "The terms through time."),
        ("final_density" in result, landscape, "The landscape at the start and at the end."),
        (
            layout == "coexistence",
            partition,
            "Invader growth and its terms, with intervals or ±2 standard errors.",
        ),
        (layout == "removal", removal, "Cov(E,C), and the mean yield under three models."),
        (layout == "comparison", comparison, "Mechanisms across systems."),
        (layout == "grid", maps, "The transition and its terms, place by place."),
        (layout == "grain", grain, "What a coarse grid captures of the transition, and its error."),
    ]
    return {caption: draw(result) for wanted, draw, caption in choices if wanted}
