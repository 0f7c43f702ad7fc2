"""Equilibria, trajectories and curves in words and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import decimals_for, format_number, format_rounded
from stt_core.toolkit.results import best_method
from stt_methods.landscapes.summary import states_in_words
from stt_registry.toolkit.summaries import (
    format_with_interval,
    interval_methods,
    interval_of,
    long_table,
    subject_of,
)

_FORWARD = "The regional models were run forward."
_CLOSURES = {
    "ConstantCV()": "followed its mean at a constant coefficient of variation",
    "ProportionalVariance()": "stayed in proportion to its mean",
    "ProportionCV()": "shrank as its mean neared 0 or 1, so that every patch stayed between those",
    "FixedVariance()": "stayed as observed",
    "NegativeBinomialVariance()": "followed its mean as a negative binomial's does",
}


def _columns_by_state(result: xr.Dataset, name: str) -> list[str]:
    """Return the headings that ``_by_state`` gives a variable."""
    if "state" not in result.dims:
        return [name]
    return [f"{name} {state}" for state in result.state.values]


def _by_state(result: xr.Dataset, name: str, *others: str) -> pd.DataFrame:
    """Return a column for each state."""
    if "state" not in result.dims:
        return long_table(result, name, *others)
    by_state = [result[name].sel(state=state, drop=True) for state in result.state.values]
    columns = dict(zip(_columns_by_state(result, name), by_state, strict=True))
    if f"{name}_interval" in result:
        ends = zip(columns, result[f"{name}_interval"].transpose("state", ...), strict=True)
        result = result.assign({f"{key}_interval": one.drop_vars("state") for key, one in ends})
    return long_table(result.assign(columns), *columns, *others)


def _closures(result: xr.Dataset) -> str:
    closures = record(result, "inputs")["closures"]
    return " ".join(
        f"The variance of {name} {_CLOSURES.get(closure, f'followed the closure {closure}')}."
        for name, closure in closures.items()
    )


def _fullest(result: xr.Dataset, method: str) -> list[xr.Dataset]:
    """Return a method's equilibria above 0 that have the most states present."""
    own = result.sel(method=method).dropna("root", subset=["density"])
    if "state" in own.dims:
        present = (own.density != 0).sum("state")
    else:
        present = own.density != 0
    wanted = (present > 0) & (present == np.max(present.values, initial=0))
    return [own.isel(root=at) for at in np.flatnonzero(wanted)]


def _main_root(result: xr.Dataset, method: str) -> tuple[xr.Dataset | None, int]:
    """Pick the largest stable root that has moved from a mean-field one, and count all such."""
    roots = [
        root
        for root in _fullest(result, method)
        if "change" in root and root.change.notnull().all()
    ]
    return max(reversed(roots), key=lambda one: bool(one.stable), default=None), len(roots)


def _conclusion(result: xr.Dataset, method: str) -> str | None:
    """Say what spatial variation does to the main equilibrium, and how surely, if that is known."""
    (root, count) = _main_root(result, method)
    sentences = []
    if root is None or "density_interval" not in result:
        return None
    states = record(result, "model")["states"]
    for at, state in enumerate(states[:3]):
        own = root.isel(state=at) if "state" in root.dims else root
        decimals = decimals_for(*interval_of(own, "density"), own.density)
        before = format_rounded(own.density - own.change, decimals)
        if own.change > 0:
            verb = "raises"
        elif own.change < 0:
            verb = "lowers"
        else:
            verb = "takes"
        if np.prod(interval_of(own, "change")) < 0:
            verb = "takes"
        move = f"{verb} the equilibrium of {state} from {before} to"
        if before == format_rounded(own.density, decimals):
            move = f"leaves the equilibrium of {state} at about"
        sentences.append(
            f"Spatial variation {move} "
            f"{format_with_interval(own, 'density')}, a change of "
            f"{format_with_interval(own, 'relative_change', '%')}."
        )
    free = result.sel(method="mean-field")
    gaps = abs(free.density - (root.density - root.change))
    partner = free.isel(
        root=int(
            gaps.sum("state", skipna=False).argmin("root")
            if "state" in gaps.dims
            else gaps.argmin("root")
        )
    )
    stability = f"It exists and is stable in {float(root.stable_share):.0%} of the draws"
    if abs(root.stable_share - partner.stable_share) > 0.05:
        stability += f", against {float(partner.stable_share):.0%} for the mean field"
    others = ""
    if count > 1:
        others = f" There {'is' if count == 2 else 'are'} {count - 1} more above 0."
    return f"{' '.join(sentences)} {stability} ({method}).{others}"


def _with_zero_once(table: pd.DataFrame, densities: list[str], methods: int) -> pd.DataFrame:
    """Give the root at 0 one row, if every method says the same of it."""
    is_zero = (table[densities] == 0).all(axis=1)
    numbers = table[is_zero].select_dtypes(["number", "bool"]).to_numpy(float)
    if len(numbers) != methods or not np.allclose(numbers, numbers[0], 1e-4, equal_nan=True):
        return table
    return pd.concat([table[is_zero][:1].assign(method="all"), table[~is_zero]])


def equilibria(result: xr.Dataset) -> Summary:
    def described(method: str) -> str:
        words = [
            f"{states_in_words(result, r.density)} ({'stable' if r.stable else 'not stable'})"
            for r in _fullest(result, method)[:4]
        ]
        if words:
            return "an equilibrium at " + " and at ".join(words)
        return "no equilibrium above 0"

    method = best_method(result)
    finding = "The table gives the equilibria at each point of the sweep."
    if set(result.stable.dims) == {"method", "root"}:
        finding = _conclusion(result, method) or (
            f"The mean-field model has {described('mean-field')}. With spatial variation, the "
            f"{method} model has {described(method)}."
        )
        root, count = _main_root(result, method)
        if root is not None and count == 1 and "density_interval" not in result:
            states = record(result, "model")["states"]
            pairs = zip(100 * np.ravel(root.relative_change), states, strict=True)
            finding += f" That is a change of {' and '.join(f'{x:.3g}% in {n}' for x, n in pairs)}."
    plain = result.drop_vars("eigenvalue_interval", errors="ignore")
    if "stable_share" in result:
        shares = ["stable_share", "exists_share"]
    else:
        shares = ["eigenvalue_real"]
    table = _by_state(plain, "density", "stable", "eigenvalue", *shares)
    densities = _columns_by_state(result, "density")
    table = table.dropna(subset=densities[0])
    if record(result, "model")["time"] == "discrete":
        rule = "modulus (stable below 1)"
    else:
        rule = "real part (stable below 0)"
    note = f"eigenvalue is the leading eigenvalue's {rule}."
    tables = {"Equilibria": _with_zero_once(table, densities, result.sizes["method"])}
    methods = f"Equilibria were found numerically. {_closures(result)}"
    if "change" in result:
        changes = long_table(result.drop_sel(method="mean-field"), "change", "relative_change")
        tables["Change from the mean field"] = changes[changes.change.fillna(0) != 0]
    if "stable_share" in result:
        methods += (
            f" {interval_methods(result)} Each equilibrium was followed into every draw, and its "
            "interval is over the draws in which it exists."
        )
    return Summary(finding, tables, table, methods, (note,))


def effects(result: xr.Dataset) -> Summary:
    method = best_method(result)
    moved = result.density.sel(method=method, term="all")
    if moved.isnull().any():
        outcome = "remove it"
    else:
        outcome = f"move it to {states_in_words(result, moved)}"
    finding = (
        f"The mean-field equilibrium is {states_in_words(result, result.mean_field)}. "
        f"Together, the {method} terms {outcome}. Their separate effects do not add up."
    )
    tidy = long_table(result, "density", "effect")
    methods = f"The equilibrium was found again with each term alone. {_closures(result)}"
    methods = f"{methods} {interval_methods(result)}".strip()
    return Summary(finding, {"Effects": tidy[tidy.effect != 0]}, tidy, methods)


def stability(result: xr.Dataset) -> Summary:
    setting = record(result, "inputs")["setting"]
    clauses = []
    for method in result.method.values:
        own = result.sel(method=method)
        found = own.dropna("change", subset=["threshold"])
        each = (found.isel(change=at) for at in range(found.sizes["change"]))
        changes = " and ".join(format_with_interval(one, "threshold") for one in each)
        if own.stable.all():
            same = "is stable throughout"
        else:
            same = "is never stable"
        if own.stable.any() and not own.stable.all():
            same = "is stable where it exists"
        clauses.append(
            f"the {method} equilibrium {f'changes stability at {changes}' if changes else same}"
        )
    values = result[setting].values
    finding = f"As {setting} runs from {values[0]:g} to {values[-1]:g}, {'; '.join(clauses)}."
    tables = {
        "Thresholds": long_table(result, "threshold")
        .dropna(subset="threshold")
        .drop(columns="change")
    }
    methods = f"Thresholds were located by bracketing the leading eigenvalue. {_closures(result)}"
    if "threshold_interval" in result:
        methods += f" {interval_methods(result)} In a draw, a threshold is interpolated."
    return Summary(finding, tables, _by_state(result, "density", "stable", "eigenvalue"), methods)


def trajectory(result: xr.Dataset) -> Summary:
    method = best_method(result)
    last = result.isel(time=-1)

    def end(name: str) -> str:
        density = last.density.sel(method=name)
        if density.isnull().any():
            return "has stopped"
        return f"is at {states_in_words(result, density)}"

    finding = (
        f"At time {float(last.time):g}, the {method} model {end(method)}, and the mean-field model "
        f"{end('mean-field')}."
    )
    tidy = long_table(
        result.rename(output="state_output") if "output" in result.dims else result,
        "contribution",
        "density",
        "mean_field",
        "transition",
    )
    if "state" in tidy:
        position = {name: at for at, name in enumerate(result.output.values)}
        own = result.state.values[tidy.state_output.map(position).to_numpy(int)] == tidy.state
        tidy = tidy[own].drop(columns="state_output")
    if "closure_error" in result:
        own, without = (
            float(result.closure_error.sel(method=m).max()) for m in (method, "mean-field")
        )
        finding += (
            f" They stray up to {own:.1%} and {without:.1%} from the mean of "
            f"{record(result, 'inputs')['patches']:,} simulated patches."
        )
    table = _by_state(last.drop_vars("time"), "density")
    return Summary(
        finding,
        {"At the end": table},
        tidy,
        " ".join(filter(None, [_FORWARD, _closures(result), interval_methods(result)])),
    )


def curve(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    along = inputs["along"]
    method = best_method(result)
    own = result.sel(method=method)
    local = result.sel(method="mean-field")
    finding = (
        f"{subject_of(result, inputs['output'])} is highest at a mean "
        f"{along} of {format_with_interval(own, 'optimum')}, where it is "
        f"{format_with_interval(own, 'peak')}. In one patch it is highest at "
        f"{format_number(local.optimum)}, where it is {format_number(local.peak)}."
    )
    zeros = [own.isel(root=at) for at in np.flatnonzero(own.zero.notnull())]
    if zeros:
        finding += (
            " It crosses 0 at "
            f"{' and '.join(format_with_interval(one, 'zero') for one in zeros[:3])}."
        )
    tables = {
        "Optimum and peak": long_table(result, "optimum", "peak"),
        "Zeros": long_table(result, "zero").dropna(subset="zero"),
    }
    methods = (
        f"The local model was averaged over the spatial variation as the mean of {along} moved. "
        f"{_closures(result)}"
    ).strip()
    tidy = long_table(result, "regional", "optimum", "peak")
    finding = finding[0].upper() + finding[1:]
    return Summary(finding, tables, tidy, f"{methods} {interval_methods(result)}".strip())
