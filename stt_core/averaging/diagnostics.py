"""When a decomposition should not be trusted."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stt_core.averaging.averagers import Exact, nonlinearity
from stt_core.averaging.sweeps import Sweep
from stt_core.averaging.terms import Term, input_means, varying_inputs
from stt_core.checks import Check
from stt_core.interfaces.local_model import LocalModel, Process
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.sample import WeightedPatches, samples_in

POOR_RELATIVE_ERROR = 0.25
"""The quadratic is poor when it misses the exact transition by this fraction of it."""

POOR_SHARE_OF_GROSS = 0.10
"""It is also poor when it misses by this fraction of the processes' summed absolute mean fields."""

_ZOOMS = 4  # The number of ever closer looks at a curve, in search of a kink.
_FEWEST_ROWS = 8  # With fewer, no row is said to dominate a term.


def is_poor_approximation(quadratic: Array, exact: Array, gross: Array) -> NDArray[np.bool_]:
    """Mark where a quadratic transition is far from the exact one.

    Args:
        quadratic: The transition by the quadratic method.
        exact: The transition by a better method.
        gross: The sum of the processes' absolute mean fields.

    Returns:
        True where the gap exceeds 25% of ``exact``, or 10% of a positive ``gross``. A gap of up to
        a millionth of the larger of those two never counts.
    """
    gap = np.abs(quadratic - exact)
    is_noticeable = gap > 1e-6 * np.maximum(gross, np.abs(exact))
    is_large_for_transition = gap > POOR_RELATIVE_ERROR * np.abs(exact)
    is_large_for_gross = (gap > POOR_SHARE_OF_GROSS * gross) & (gross > 0)
    return np.asarray(is_noticeable & (is_large_for_transition | is_large_for_gross))


def approximation_warnings(
    model: LocalModel, quadratic: Array, exact: Array, gross: Array, method: str
) -> Iterator[str]:
    """Warn of each output whose quadratic transition is far from that of a better method.

    Args:
        model: The local model, which names the outputs.
        quadratic: The quadratic transition. The first axis is the output, and any others run over
            points, such as times.
        exact: The better method's transition, in the same shape.
        gross: The sum of the processes' absolute mean fields, in the same shape.
        method: The better method's name.

    Yields:
        One warning for each such output, which quotes both transitions at the worst point.
    """
    for output, is_poor in enumerate(is_poor_approximation(quadratic, exact, gross)):
        if not is_poor.any():
            continue
        for_output = ""
        if len(model.outputs) > 1:
            for_output = f" for {model.outputs[output]}"
        if is_poor.ndim:
            where = f" at {is_poor.sum()} of {is_poor.size} points. At the worst,"
        else:
            where = ":"
        worst = np.argmax(np.abs(quadratic[output] - exact[output]) * is_poor)
        worst_quadratic = quadratic[output].flat[worst]
        worst_exact = exact[output].flat[worst]
        yield Check.failed(
            "Approximation",
            f"The quadratic approximation{for_output} is poor{where} it gives a transition of "
            f"{worst_quadratic:.4g}, against the {method} {worst_exact:.4g}. Report the {method} "
            "value.",
            quotes="transition",
            kind=f"poor approximation{for_output}",
        )


def approximation_warnings_over_sweep(
    model: LocalModel, sweep: Sweep, quadratic: Array, exact: Array, gross: Array, method: str
) -> Iterator[str]:
    """Do as ``approximation_warnings`` does, but quote each output's first poor point."""
    for output, is_poor in enumerate(is_poor_approximation(quadratic, exact, gross)):
        if not is_poor.any():
            continue
        first_poor: Any = (slice(None), *np.argwhere(is_poor)[0])
        # The other outputs are given their exact values, so that only this one is warned of.
        is_this_output = np.arange(len(exact)) == output
        compared = np.where(is_this_output, quadratic[first_poor], exact[first_poor])
        (warning,) = approximation_warnings(
            model, compared, exact[first_poor], gross[first_poor], method
        )
        yield from sweep.warning(is_poor, warning)


def shape_warnings(
    model: LocalModel, variation: SpatialVariation, means: Values, *, compared: bool
) -> Iterator[str]:
    """Warn of curves whose shape makes the quadratic method unreliable.

    Args:
        model: The local model.
        variation: How its inputs vary.
        means: The mean or fixed value of every input.
        compared: Whether there is an exact value to compare the quadratic with. If so, only kinks
            and steps within an input's range are warned of. If not, so are all that a process
            declares, and curvature that changes within an input's spread.

    Yields:
        At most one warning for each process and varying input.
    """
    for process in model.processes:
        for name in varying_inputs(process, model, variation.names):
            declares_kink = process.kinked is not None and name in process.kinked
            may_have_kink = declares_kink or process.kinked is None
            if compared and not may_have_kink:
                continue
            sd = np.sqrt(variation.covariance_of(name, name))
            if not sd.any():
                continue
            if declares_kink and not compared:
                is_kinked = True
            else:
                is_kinked = may_have_kink and _has_kink_in_range(process, variation, name, means)
            if is_kinked:
                yield Check.failed(
                    "Approximation",
                    f"Process {process.name!r} has a kink or step in {name}, which a second "
                    "derivative cannot see. Its quadratic terms are unreliable, even where "
                    "they are 0. Use the exact method.",
                )
            elif not compared and _curvature_changes(process, name, means, sd):
                yield Check.failed(
                    "Approximation",
                    "The quadratic approximation may be poor: the curvature of process "
                    f"{process.name!r} changes a good deal within the spread of {name}. Check "
                    "it with the exact method, which needs a table or a distribution.",
                )


def central_range(variation: SpatialVariation, name: str, tail: float) -> tuple[Array, Array]:
    """Return a variable's range, less a fraction ``tail`` at each end; or ±3 s.d. for moments."""
    if not variation.has_distribution:
        mean = variation.mean_of(name)
        sd = np.sqrt(variation.covariance_of(name, name))
        return mean - 3 * sd, mean + 3 * sd
    ends = variation.draw([name], np.array([[tail], [1 - tail]]))[name]
    return ends.min(axis=-1), ends.max(axis=-1)


def _has_kink_in_range(
    process: Process, variation: SpatialVariation, name: str, means: Values
) -> bool:
    """Say whether a process has a kink or step in an input, by zooming in on its roughest spot.

    A smooth curve's third differences shrink as the step cubed. Those at a kink shrink far less.
    """
    low, high = central_range(variation, name, 1e-4)
    low = low[..., None]
    high = high[..., None]
    centre = {key: np.asarray(means[key])[..., None] for key in process.inputs}
    # Uneven margins keep a kink at the mean from sitting exactly on a node.
    grid = np.linspace(0.003, 0.999, 65)
    roughness = []  # At each zoom, the largest third difference.
    heights = []  # At each zoom, the curve's largest absolute value.
    with np.errstate(all="ignore"):
        for _ in range(_ZOOMS):
            x = low + (high - low) * grid
            x, curve = np.broadcast_arrays(x, process({**centre, name: x}))
            third_differences = np.nan_to_num(np.abs(np.diff(curve, 3)), posinf=0)
            roughness.append(third_differences.max(axis=-1))
            heights.append(np.nan_to_num(np.abs(curve)).max(axis=-1))
            roughest = third_differences.argmax(axis=-1)[..., None]
            low = np.take_along_axis(x, roughest, -1)
            high = np.take_along_axis(x, roughest + 3, -1)
    stays_rough = roughness[-1] > roughness[-2] / 200
    exceeds_rounding = roughness[-1] > 1e-10 * heights[0]
    is_pole = heights[-1] > 20 * heights[1]  # There the curve itself grows, the closer one looks.
    return bool(np.any(stays_rough & exceeds_rounding & ~is_pole))


def _curvature_changes(process: Process, name: str, means: Values, sd: Array) -> bool:
    """Say whether a quadratic variance term is far from the three-point Gauss-Hermite value."""
    centre = process(means)
    below = process({**means, name: means[name] - np.sqrt(3) * sd})
    above = process({**means, name: means[name] + np.sqrt(3) * sd})
    with np.errstate(invalid="ignore"):
        three_point = (below + above - 2 * centre) / 6
        quadratic = nonlinearity(process, means, name, name) * sd**2
        is_only_rounding = np.abs(three_point - quadratic) <= 1e-9 * (np.abs(below) + np.abs(above))
        is_poor = is_poor_approximation(quadratic, three_point, np.abs(centre)) & ~is_only_rounding
    return bool(np.any(~np.isfinite(three_point) | is_poor))


def dominant_row_warnings(
    model: LocalModel, variation: SpatialVariation, fixed: Values, *, exact: bool
) -> Iterator[str]:
    """Warn of any row of a sample that makes most of a term, as a typing error would.

    ``exact`` says whether the exact method is in use, and so whether it judges the row's effect.
    """
    means = input_means(model, variation, fixed)
    for sample in samples_in(variation):
        patches = sample.points
        if len(patches.weights) < _FEWEST_ROWS:
            continue
        for process in model.processes:
            names = varying_inputs(process, model, patches.names)
            for pair in combinations_with_replacement(names, 2):
                warning = _dominant_row_warning(process, patches, pair, means, exact)
                if warning is not None:
                    yield warning


def _dominant_row_warning(
    process: Process, patches: WeightedPatches, pair: tuple[str, str], means: Values, exact: bool
) -> Check | None:
    """Return a warning if one row makes most of this variance or covariance, and that matters."""
    first, second = pair
    first_deviations = patches.values[first] - means[first]
    second_deviations = patches.values[second] - means[second]
    contributions = np.abs(first_deviations * second_deviations * patches.weights)
    row = int(contributions.argmax())
    total = contributions.sum()
    is_dominant = contributions[row] > _dominant_share(len(patches.weights)) * total
    if not is_dominant or np.count_nonzero(contributions) < _FEWEST_ROWS:
        return None
    if not _row_affects_term(process, patches, pair, row, means, exact):
        return None
    share = contributions[row] / total
    term = Term(process.name, pair)
    row_values = [f"{name} = {patches.values[name][row]:g}" for name in sorted(term.variables)]
    to_check = " and ".join(row_values)
    return Check.failed(
        "Distribution",
        f"Row {patches.rows[row]} alone makes {share:.0%} of the variation in {term.name}. Check "
        f"its {to_check}.",
    )


def _dominant_share(row_count: int) -> float:
    """Return the share above which a row dominates. Among few, one is often large by chance."""
    if row_count >= 50:
        return 0.5
    if row_count >= 20:
        return 0.7
    return 0.8


def _row_affects_term(
    process: Process,
    patches: WeightedPatches,
    pair: tuple[str, str],
    row: int,
    means: Values,
    exact: bool,
) -> bool:
    """Say whether leaving a row out changes the exact term by more than half.

    A curve that levels off can tame a far value. The quadratic method cannot see that, so for it
    the row matters wherever there is any nonlinearity.
    """
    if not exact:
        return bool(np.any(nonlinearity(process, means, *pair)))
    names = list(dict.fromkeys(pair))
    with_row = Exact().average(process, patches, names, means).pairs[pair]

    weights = patches.weights.copy()
    weights[row] = 0
    other_patches = WeightedPatches(patches.values, weights / weights.sum())
    other_means = dict(means)
    for name in names:
        other_means[name] = other_patches.mean_of(name)
    without_row = Exact().average(process, other_patches, names, other_means).pairs[pair]
    return bool(np.any(np.abs(with_row - without_row) > np.abs(with_row) / 2))
