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
"""The quadratic is poor when it misses the exact transition by this fraction..."""
LARGE = 0.10
"""...or by this fraction of the processes' summed absolute mean fields."""


def is_poor_approximation(quadratic: Array, exact: Array, gross: Array) -> NDArray[np.bool_]:
    """Mark where a quadratic transition is far from the exact one."""
    gap = np.abs(quadratic - exact)
    noticeable = gap > 1e-6 * np.maximum(gross, np.abs(exact))
    return np.asarray(
        noticeable
        & ((gap > POOR_RELATIVE_ERROR * np.abs(exact)) | (gap > LARGE * gross) & (gross > 0))
    )


def approximation_warnings(
    model: LocalModel, quadratic: Array, exact: Array, gross: Array, method: str
) -> Iterator[str]:
    """Compare two methods' transitions, whose first axis is the output."""
    for at, poor in enumerate(is_poor_approximation(quadratic, exact, gross)):
        if not poor.any():
            continue
        which = f" for {model.outputs[at]}" if len(model.outputs) > 1 else ""
        if poor.ndim:
            where = f" at {poor.sum()} of {poor.size} points. At the worst,"
        else:
            where = ":"
        worst = np.argmax(np.abs(quadratic[at] - exact[at]) * poor)
        yield (
            Check.failed(
                "Approximation",
                f"The quadratic approximation{which} is poor{where} it gives a transition of "
                f"{quadratic[at].flat[worst]:.4g}, against the {method} "
                f"{exact[at].flat[worst]:.4g}. Report the {method} value.",
                quotes="transition",
                kind=f"poor approximation{which}",
            )
        )


def poor_along_sweep(
    model: LocalModel, sweep: Sweep, quadratic: Array, exact: Array, gross: Array, method: str
) -> Iterator[str]:
    """Do the same over any sweep, quoting the first value at which each output's is poor."""
    for output, poor in enumerate(is_poor_approximation(quadratic, exact, gross)):
        if poor.any():
            first: Any = (slice(None), *np.argwhere(poor)[0])
            others_alike = np.where(np.arange(len(exact)) == output, quadratic[first], exact[first])
            (warning,) = approximation_warnings(
                model, others_alike, exact[first], gross[first], method
            )
            yield from sweep.warning(poor, warning)


def shape_warnings(
    model: LocalModel, variation: SpatialVariation, means: Values, *, compared: bool
) -> Iterator[str]:
    """Look for kinks. With no exact value to compare with, also look for changing curvature."""
    for process in model.processes:
        for name in varying_inputs(process, model, variation.names):
            declared = process.kinked is not None and name in process.kinked
            if compared and not declared and process.kinked is not None:
                continue
            sd = np.sqrt(variation.covariance_of(name, name))
            if not sd.any():
                continue
            may_have = declared or process.kinked is None
            if (declared and not compared) or (
                may_have and _has_kink(process, variation, name, means)
            ):
                yield (
                    Check.failed(
                        "Approximation",
                        f"Process {process.name!r} has a kink or step in {name}, which a second "
                        "derivative cannot see. Its quadratic terms are unreliable, even where "
                        "they are 0. Use the exact method.",
                    )
                )
            elif not compared and _curvature_changes(process, name, means, sd):
                yield (
                    Check.failed(
                        "Approximation",
                        "The quadratic approximation may be poor: the curvature of process "
                        f"{process.name!r} changes a good deal within the spread of {name}. Check "
                        "it with the exact method, which needs a table or a distribution.",
                    )
                )


def span(variation: SpatialVariation, name: str, tail: float) -> tuple[Array, Array]:
    """Give a variable's range, less a fraction ``tail`` at each end; or ±3 s.d. for moments."""
    if not variation.has_distribution:
        mean = variation.mean_of(name)
        sd = np.sqrt(variation.covariance_of(name, name))
        return mean - 3 * sd, mean + 3 * sd
    ends = variation.draw([name], np.array([[tail], [1 - tail]]))[name]
    return ends.min(axis=-1), ends.max(axis=-1)


def _has_kink(process: Process, variation: SpatialVariation, name: str, means: Values) -> bool:
    """Zoom in on the roughest spot. A smooth curve's third differences shrink as the step cubed."""
    low, high = (end[..., None] for end in span(variation, name, 1e-4))
    centre = {key: np.asarray(means[key])[..., None] for key in process.inputs}
    # Uneven margins keep a kink at the mean from sitting exactly on a node.
    grid = np.linspace(0.003, 0.999, 65)
    rough = []
    with np.errstate(all="ignore"):
        for _ in range(4):
            x = low + (high - low) * grid
            x, curve = np.broadcast_arrays(x, process({**centre, name: x}))
            third = np.nan_to_num(np.abs(np.diff(curve, 3)), posinf=0)
            rough.append((third.max(axis=-1), np.nan_to_num(np.abs(curve)).max(axis=-1)))
            at = third.argmax(axis=-1)[..., None]
            low = np.take_along_axis(x, at, -1)
            high = np.take_along_axis(x, at + 3, -1)
    (_, size), (_, height), (before, _), (after, closest) = rough
    is_pole = closest > 20 * height  # There the curve itself grows, the closer one looks.
    return bool(np.any((after > before / 200) & (after > 1e-10 * size) & ~is_pole))


def _curvature_changes(process: Process, name: str, means: Values, sd: Array) -> bool:
    """Compare a variance term with the three-point Gauss-Hermite value."""
    centre = process(means)
    sides = [process({**means, name: means[name] + k * np.sqrt(3) * sd}) for k in (-1, 1)]
    with np.errstate(invalid="ignore"):
        probe = (sides[0] + sides[1] - 2 * centre) / 6
        term = nonlinearity(process, means, name, name) * sd**2
        linear = np.abs(probe - term) <= 1e-9 * (np.abs(sides[0]) + np.abs(sides[1]))
        poor = is_poor_approximation(term, probe, np.abs(centre)) & ~linear
    return bool(np.any(~np.isfinite(probe) | poor))


def dominant_rows(
    model: LocalModel, variation: SpatialVariation, fixed: Values, *, exact: bool
) -> Iterator[str]:
    """Name any row of a sample that makes most of a term, as a typing error would."""
    means = input_means(model, variation, fixed)
    for points in (sample.points for sample in samples_in(variation)):
        count = len(points.weights)
        if count < 8:
            continue
        # Among few rows, one of them is often a large share by chance.
        if count >= 50:
            most = 0.5
        elif count >= 20:
            most = 0.7
        else:
            most = 0.8
        for process in model.processes:
            for pair in combinations_with_replacement(
                varying_inputs(process, model, points.names), 2
            ):
                first, second = (points.values[name] - means[name] for name in pair)
                parts = np.abs(first * second * points.weights)
                row = int(parts.argmax())
                if not parts[row] > most * parts.sum() or np.count_nonzero(parts) < 8:
                    continue
                if _matters(process, points, pair, row, means, exact):
                    values = " and ".join(
                        f"{n} = {points.values[n][row]:g}" for n in sorted({*pair})
                    )
                    yield (
                        Check.failed(
                            "Distribution",
                            f"Row {points.rows[row]} alone makes {parts[row] / parts.sum():.0%} of "
                            f"the variation in {Term(process.name, pair).name}. Check its "
                            f"{values}.",
                        )
                    )


def _matters(
    process: Process,
    points: WeightedPatches,
    pair: tuple[str, str],
    row: int,
    means: Values,
    exact: bool,
) -> bool:
    """A curve that levels off can tame a far value, so see what leaving the row out does."""
    if not exact:
        return bool(np.any(nonlinearity(process, means, *pair)))
    names = list(dict.fromkeys(pair))
    weights = points.weights.copy()
    weights[row] = 0
    others = WeightedPatches(points.values, weights / weights.sum())
    whole = Exact().average(process, points, names, means).pairs[pair]
    moved = {**means, **{name: others.mean_of(name) for name in names}}
    without = Exact().average(process, others, names, moved).pairs[pair]
    return bool(np.any(np.abs(whole - without) > np.abs(whole) / 2))
