"""Figures. Each function takes a result and returns a Matplotlib figure."""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_core.released import plot_comparison as comparison
    from stt_core.released import plot_curvature as curvature
    from stt_core.released import plot_curve as curve
    from stt_core.released import plot_distribution as distribution
    from stt_core.released import plot_effects as effects
    from stt_core.released import plot_figures as figures
    from stt_core.released import plot_fit as fit
    from stt_core.released import plot_grain as grain
    from stt_core.released import plot_groups as groups
    from stt_core.released import plot_landscape as landscape
    from stt_core.released import plot_levels as levels
    from stt_core.released import plot_local_curve as local_curve
    from stt_core.released import plot_maps as maps
    from stt_core.released import plot_pairs as pairs
    from stt_core.released import plot_partition as partition
    from stt_core.released import plot_plan as plan
    from stt_core.released import plot_production as production
    from stt_core.released import plot_removal as removal
    from stt_core.released import plot_stability as stability
    from stt_core.released import plot_sweep as sweep
    from stt_core.released import plot_terms as terms
    from stt_core.released import plot_trajectory as trajectory
    from stt_core.released import plot_unfolding as unfolding
else:
    __getattr__ = on_first_use(globals())

__all__ = [
    "comparison",
    "curvature",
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
