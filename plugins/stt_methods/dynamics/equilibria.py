"""Equilibria, what each term does to them, and where their stability changes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stt_core import Check, InputError, make_result
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.results import (
    POOR_RELATIVE_ERROR,
    Term,
    free_dimension_name,
    list_terms,
    to_json,
    variable_coordinates,
)
from stt_methods.dynamics.function import FINE
from stt_methods.dynamics.regional import FURTHEST, RegionalModel, with_choice
from stt_methods.dynamics.roots import RootFinder
from stt_methods.dynamics.trajectories import along_states, moments_of, terms_at
from stt_methods.landscapes.limits import by_name

Within: TypeAlias = Sequence[float] | Mapping[str, Sequence[float] | None] | None


def root_finder(
    regional: RegionalModel, method: str, within: Within, terms: Sequence[str] | None = None
) -> RootFinder:
    states = regional.model.states
    signed = regional.closed.signed
    given = by_name(within, states, None, "state")
    ranges: list[Any] = []
    for name, highest, is_signed in zip(states, regional.reach, signed, strict=True):
        if given[name] is not None:
            ranges.append(given[name])
        elif is_signed:
            ranges.append((-highest, highest))
        else:
            ranges.append((0.0, highest))
    if any(
        len(ends) != 2 or not (-np.inf < ends[0] < ends[1] < np.inf and (ends[1] > 0 or is_signed))
        for ends, is_signed in zip(ranges, signed, strict=True)
    ):
        raise InputError("A range needs a lower end, then a higher one that is above 0.")
    low, high = np.array(ranges, dtype=float).T + 0.0
    return RootFinder(with_choice(regional.function(method, terms=terms), FINE), low, high)


def _assess(finder: RootFinder, roots: Array) -> xr.Dataset:
    means = roots[: len(finder.low)]
    nearest = np.where(means > 0, means, np.inf).min(axis=1, initial=np.inf)
    leading = [finder.leading_eigenvalue(root, nearest) for root in roots.T]
    return xr.Dataset(
        {
            "density": (("root", "state"), means.T),
            "stable": ("root", np.array([finder.is_stable(value) for value in leading], bool)),
            "eigenvalue": ("root", np.array([finder.size_of(value) for value in leading], float)),
            "eigenvalue_real": ("root", np.real(leading)),
            "eigenvalue_imaginary": ("root", np.imag(leading)),
        },
        coords={"root": np.arange(roots.shape[1])},
    )


def _stack(parts: Sequence[xr.Dataset], dimension: str) -> xr.Dataset:
    return xr.concat(parts, dimension, join="outer", fill_value={"stable": False})


def equilibria_with_roots(
    regional: RegionalModel, within: Within
) -> tuple[xr.Dataset, list[Array], Array]:
    """Find all equilibria. Also gives each method's roots, and any production curve's means."""
    finders = [root_finder(regional, method, within) for method in regional.methods]
    whole = [finder.all_roots() for finder in finders]
    means = np.empty((1, 0))
    found = list(map(_assess, finders, whole))
    if regional.moments:
        found = [
            part.assign(moments_of(finder.function, own, "root"))
            for part, finder, own in zip(found, finders, whole, strict=True)
        ]
    dataset = _stack(found, "method")
    roots = [own[: len(regional.model.states)] for own in whole]
    notes = [*regional.notes, *_warnings(regional, finders, roots, dataset)]
    if len(regional.model.states) == 1 and not regional.moments:
        means = _shown_range(regional, roots)
        curves = {f.function.method: f.function(0.0, means)[0] for f in finders}
        dataset.attrs["curves"] = to_json({"x": means[0], "y": curves})
    dataset = along_states(regional, dataset.assign_coords(method=np.array(regional.methods)))
    inputs = {**regional.describe(), "within": [finders[0].low, finders[0].high]}
    result = make_result("equilibria", dataset, model=regional.model, inputs=inputs, warnings=notes)
    return result, whole, means[0]


def _shown_range(regional: RegionalModel, roots: Sequence[Array]) -> Array:
    """Span the means from 0 to well beyond the equilibria of the mean-field and best models."""
    top = np.hstack([roots[0], roots[-1]]).max(axis=1, initial=0)
    factor = 2.5 if regional.model.time == "discrete" else 1.3
    return np.linspace(0, factor * np.where(top > 0, top, np.abs(regional.observed)), 121).T


def _warnings(
    regional: RegionalModel,
    finders: Sequence[RootFinder],
    roots: Sequence[Array],
    found: xr.Dataset,
) -> Iterator[str]:
    for finder, own in zip(finders, roots, strict=True):
        if own.shape[1] > 2 ** len(own) + 12:
            yield f"The {finder.function.method} model seems to have a continuum of equilibria."
    limited = (finders[0].high == regional.reach) & (regional.reach < FURTHEST * regional.observed)
    for name, highest in zip(
        np.array(regional.model.states)[limited], regional.reach[limited], strict=True
    ):
        yield f"Counts of {name} were searched only up to {highest:g}. For more, use gamma."
    if regional.moments and roots[-1].shape[1] < roots[0].shape[1]:
        yield (
            "The moment equations have fewer equilibria than the mean-field model: their variances "
            "may go negative or diverge. Run a trajectory to see."
        )
    if roots[-1].size and not regional.moments:
        yield from terms_at(regional, roots[-1], regional.methods[-1:], kinks=True)[1]
    if regional.model.time == "discrete" and not regional.moments:
        means = _shown_range(regional, roots)
        mean_field, quadratic = (finder.function(0.0, means) for finder in finders[:2])
        wrong = ((quadratic < 0) & (mean_field >= 0)).any(axis=0)
        if wrong.any():
            yield Check.failed(
                "Approximation",
                "The quadratic closure goes negative: it predicts a density below 0 from a mean of "
                f"{', '.join(f'{m:.4g}' for m in means[:, wrong.argmax()])}. Do not rely on it "
                "there.",
            )
    if len(roots) == 3:
        free, quadratic, exact = roots
        stable = found.stable.values
        alike = quadratic.shape == exact.shape and np.array_equal(stable[1], stable[2])
        if free.shape == exact.shape:
            shift = np.abs(exact - free)
        else:
            shift = np.abs(exact)
        if not alike or np.any(
            np.abs(quadratic - exact) > POOR_RELATIVE_ERROR * shift + 1e-3 * np.abs(exact)
        ):
            yield Check.failed(
                "Approximation",
                "The quadratic approximation is poor: its equilibria differ from the exact ones in "
                "number, stability or position. Report the exact ones.",
            )


def _search(finder: RootFinder, near: Array | None) -> Array:
    """Search for the root nearest to ``near`` that has the same states present, or give NaN.

    With no ``near``, prefer more states present, then a stable root, then a larger one.
    """
    count = len(finder.low)
    roots = finder.all_roots()
    present = roots[:count] != 0
    if near is None:
        wanted = present.any(axis=0)
    else:
        wanted = ((near[:count] != 0) == present.T).all(axis=1)
    roots, means = roots[:, wanted], roots[:count, wanted]
    if not roots.size:
        return np.full(len(finder.function.names), np.nan)
    if near is None:
        stable = [finder.is_stable(finder.leading_eigenvalue(root)) for root in roots.T]
        return np.asarray(roots[:, np.lexsort([means.sum(0), stable, (means != 0).sum(0)])[-1]])
    there = near[:count] != 0
    distance = np.abs(np.log(np.abs(means[there] / near[:count][there, None]))).sum(axis=0)
    return np.asarray(roots[:, distance.argmin()])


def _moved(root: Array, before: RootFinder, after: RootFinder) -> Array:
    """Follow one model's root into another model. If it is lost, search for one like it."""
    if np.isnan(root).any():
        return _search(after, None)
    found = after.follow(root[:, None], before.is_rising(root[:, None]))[:, 0, 0]
    if np.isnan(found).any():
        return _search(after, root)
    return found


def _starting_root(regional: RegionalModel, method: str, within: Within, near: Any) -> Array:
    if near is None:
        guess = None
    else:
        guess = np.atleast_1d(np.asarray(near, dtype=float))
    if guess is not None and guess.shape != regional.observed.shape:
        raise InputError(f"near needs one mean for each of {', '.join(regional.model.states)}.")
    return _search(root_finder(regional, method, within), guess)


def equilibrium_effects(
    regional: RegionalModel,
    *,
    together: Sequence[Sequence[str]] = (),
    near: ArrayLike | None = None,
    within: Within = None,
) -> xr.Dataset:
    """Find how far one mean-field equilibrium moves under each term alone, and under all of them.

    The effects do not add up.

    Args:
        regional: The local model with its variation and closure.
        together: Further sets of terms to try, each a list of the terms' names.
        near: A mean for each state. The equilibrium nearest to these is used. By default, of those
            with most states present, the largest stable one.
        within: The lowest and highest mean to search, for all states or by name. By default, from 0
            to 1e12 times the observed mean.

    Returns:
        A result with the ``mean_field`` equilibrium and, along ``method`` and ``term``, the
        ``density`` that it moves to, the ``effect`` and the ``relative_effect``. The last term is
        ``all``. They are NaN where the equilibrium no longer exists.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "r*N*(1 - N/K)"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="continuous",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.Gamma("N", mean=60, cv=0.5))
        >>> effects = stt.equilibrium_effects(regional)
        >>> round(float(effects.effect.sel(method="exact", term="growth:Var(N)")), 1)
        -20.0
    """
    regional.require_simple_closure("Each term's effect")
    baseline = _starting_root(regional, "mean-field", within, near)
    if np.isnan(baseline).any():
        raise InputError("The mean-field model has no equilibrium above 0 for the terms to move.")
    single_terms = list_terms(regional.model, regional.variation.names)
    names = [term.name for term in single_terms]
    sets = {**{n: [n] for n in names}, **{" + ".join(t): list(t) for t in together}, "all": names}
    methods = regional.methods[1:]
    free = root_finder(regional, "mean-field", within)
    moved = np.array(
        [
            [_moved(baseline, free, root_finder(regional, m, within, t)) for t in sets.values()]
            for m in methods
        ]
    )
    letters = [[regional.model.labels.get(name, "") for name in terms] for terms in sets.values()]
    combinations = [Term("", None)] * (len(sets) - len(single_terms))
    dims = ("method", "term", "state")
    effect = np.where(np.isclose(moved, baseline, 1e-9, 0), 0, moved - baseline)
    dataset = xr.Dataset(
        {
            "mean_field": ("state", baseline),
            "density": (dims, moved),
            "effect": (dims, effect),
            "relative_effect": (dims, effect / np.where(baseline, baseline, np.nan)),
        },
        coords={
            "method": np.array(methods),
            "term": np.array(list(sets)),
            "label": ("term", np.array([" + ".join(filter(None, own)) for own in letters])),
            **variable_coordinates([*single_terms, *combinations]),
        },
    )
    lost = ["With some terms the equilibrium no longer exists, and its effect is left empty."]
    return make_result(
        "effects",
        along_states(regional, dataset),
        model=regional.model,
        inputs=regional.describe(),
        warnings=[*regional.notes, *(lost if np.isnan(moved).any() else [])],
    )


def stability_sweep(
    regional: RegionalModel,
    setting: str,
    values: ArrayLike,
    *,
    near: ArrayLike | None = None,
    within: Within = None,
) -> xr.Dataset:
    """Follow one equilibrium along a parameter, and locate each ``threshold`` of its stability.

    Args:
        regional: The local model with its variation and closure.
        setting: A parameter's name, or one of the variation's numbers, such as ``P_cv`` or
            ``P_shape``.
        values: From 2 to 10,000 values of the setting, in the order in which to follow them.
        near: A mean for each state. The equilibrium nearest to these is followed, from the first
            value. By default, of those with most states present, the largest stable one.
        within: The lowest and highest mean to search, for all states or by name. By default, from 0
            to 1e12 times the observed mean.

    Returns:
        A result along ``method`` and the setting, with the equilibrium's ``density``, whether it is
        ``stable``, and its leading ``eigenvalue``. ``threshold`` holds the setting's value at each
        ``change`` of stability.

    Examples:
        >>> import stt_core as stt
        >>> logistic = stt.FormulaModel(
        ...     {"growth": "N*(1 + r*(1 - N/K))"},
        ...     parameters={"r": 0.5, "K": 100},
        ...     time="discrete",
        ...     states="N",
        ... )
        >>> regional = stt.RegionalModel(logistic, stt.TwoPoint("N", mean=60, cv=0.5))
        >>> result = stt.stability_sweep(regional, "r", [1.3, 1.8, 2.3])
        >>> result.threshold.sel(method="exact").values.round(3).tolist()
        [2.0]
    """
    return stability_with_roots(regional, setting, values, near, within)[0]


def stability_with_roots(
    regional: RegionalModel, setting: str, values: ArrayLike, near: Any, within: Within
) -> tuple[xr.Dataset, list[list[tuple[Array, Any]]]]:
    """Also give, by method and value, the root (state, 1) and whether the change rises there."""
    from scipy.optimize import brentq

    grid = np.asarray(values, dtype=float)
    dimension = free_dimension_name(setting, taken=("eigenvalue_real", "eigenvalue_imaginary"))
    if grid.ndim != 1 or not 2 <= grid.size <= 10_000:
        raise InputError(f"A sweep over {setting} needs from 2 to 10,000 values.")

    def finder_at(value: float, method: str) -> RootFinder:
        return root_finder(regional.with_setting(setting, value), method, within)

    def excess(value: float, method: str, root: Array, before: RootFinder) -> float:
        finder = finder_at(value, method)
        leading = finder.leading_eigenvalue(_moved(root, before, finder))
        return finder.size_of(leading) - finder.discrete

    rows = []
    paths = []
    notes = list(regional.notes)
    for method in regional.methods:
        root = _starting_root(regional.with_setting(setting, grid[0]), method, within, near)
        parts = []
        followed = []
        finder = finder_at(grid[0], method)
        for value in grid:
            before = finder
            finder = finder_at(value, method)
            root = _moved(root, before, finder)
            parts.append(_assess(finder, root[:, None]).isel(root=0, drop=True))
            followed.append((root, finder))
        paths.append([(one[:, None], own.is_rising(one[:, None])) for one, own in followed])
        row = xr.concat(parts, dimension)
        exists = np.isfinite(row.eigenvalue.values)
        thresholds = []
        for at in np.flatnonzero(np.diff(row.stable.values) & exists[1:] & exists[:-1]):
            ends = grid[at : at + 2]
            start = followed[at]
            try:
                thresholds.append(
                    brentq(excess, *ends, args=(method, *start), rtol=1e-9, xtol=1e-300)
                )
            except ValueError:  # One end is neutral, or the equilibrium jumps between them.
                margins = np.abs(row.eigenvalue.values[at : at + 2] - finder.discrete)
                thresholds.append(ends[margins.argmin()])
                if margins.min() > 1e-6:
                    notes.append(
                        f"The {method} equilibrium jumps near {setting} = {thresholds[-1]:.4g}."
                    )
        if not exists.all():
            notes.append(
                f"The {method} equilibrium does not exist at {(~exists).sum()} of the values."
            )
        changes = {"change": np.arange(len(thresholds))}
        rows.append(row.assign(threshold=xr.DataArray(np.array(thresholds, float), changes)))
    dataset = _stack(rows, "method").assign_coords(
        {"method": np.array(regional.methods), dimension: grid}
    )
    inputs = {**regional.describe(), "setting": dimension}
    dataset = along_states(regional, dataset)
    result = make_result("stability", dataset, model=regional.model, inputs=inputs, warnings=notes)
    return result, paths
