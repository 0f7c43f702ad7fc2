"""Every species as an invader of every other, with the rest absent."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError, Joint
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.results import Sweep
from stt_methods.coexistence import labels
from stt_methods.coexistence.analysis import InvasionAnalysis
from stt_methods.coexistence.projection import leading, when_rare
from stt_methods.coexistence.rarity import RARE
from stt_methods.landscapes.stepping import Stepper

OUTCOMES = ("coexistence", "invader wins", "resident wins", "priority effect", "neither persists")

# Densities, relative to those at the start.
_GONE = 1e-12
_UNLIMITED = 1e30
_STRIDE = 16  # Steps between checks on whether a resident has stopped.


class Pairs(NamedTuple):
    """Rates and their errors (invader, resident, ...), and each resident's density on its own."""

    rates: Array
    errors: Array
    densities: Array
    notes: list[str]


def invade_pairs(analysis: InvasionAnalysis) -> Pairs:
    """Find every pair's rates. A resident that has no limit has no density."""
    species = analysis.species
    batch = analysis.batch
    shape = (len(species), len(species), *batch)
    found = Pairs(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape[1:], np.nan), [])
    with progress_bar("Pairs", len(species)) as advance:
        for at in range(len(species)):
            is_left: Any = _at_rest(analysis, at, found) if analysis.is_constant else np.True_
            if is_left.any():
                _by_simulation(analysis, at, is_left, found)
            advance()
    return found


def _rest(stepper: Stepper, values: dict[str, Any], sizes: Values, steps: int) -> Any:
    """Move the states in ``values`` on, and flag the draws that have stopped or have no limit."""
    is_still: Any = np.False_
    is_wild: Any = np.False_
    last = dict.fromkeys(stepper.movers, np.zeros(()))  # A wild draw's densities, as it became so.
    least = {n: -(_UNLIMITED if n in stepper.signed else _GONE) * sizes[n] for n in last}
    for done in range(0, steps, _STRIDE):
        stride = min(_STRIDE, steps - done)
        if stepper.model.time == "continuous":
            values |= stepper.grow(values, 0.0, stride * stepper.time_step)[0]
            rates = stepper.outputs(values, 0.0)
            changes = {name: rate * stepper.time_step for name, rate in rates.items()}
        else:
            for _ in range(stride):
                before = {name: values[name] for name in stepper.movers}
                values |= stepper.outputs(values, 0.0)
            changes = {name: values[name] - old for name, old in before.items()}
        is_still = np.True_
        last = {n: np.where(is_wild, last[n], values[n]) for n in last}
        for name, change in changes.items():
            density = values[name]
            size = sizes[name]
            is_still = is_still & (
                (abs(change) <= 1e-11 * abs(density)) | (abs(density) < _GONE * size)
            )
            is_wild = is_wild | ~((density > least[name]) & (density < _UNLIMITED * size))
        values |= {name: np.where(is_wild, 0.0, values[name]) for name in changes}
        if (is_still | is_wild).all():
            break
    values |= {n: np.where(last[n] > least[n], last[n], np.nan) for n in last if steps}
    return is_still | is_wild


def _at_rest(analysis: InvasionAnalysis, at: int, found: Pairs) -> Any:
    """Where the resident stands still, rates are leading eigenvalues. Flags the other draws."""
    resident = analysis.species[at]
    stages = analysis.members.stages
    region = analysis.among([resident]).region
    shape = (*analysis.batch, 1, 1)
    means = region.starting_means(analysis.fixed)
    start = {
        name: np.reshape(mean, (*np.shape(mean), 1, 1)) * np.ones(shape)
        for name, mean in means.items()
    }
    sizes = {name: np.where(density > 0, density, 1.0) for name, density in start.items()}
    values = (
        region.mean_environment({}) | analysis.constants | dict.fromkeys(region.stepper.absent, 0.0)
    )
    values |= {name: start[name] for name in region.stepper.movers}
    try:
        with np.errstate(all="ignore"):
            is_still = _rest(region.stepper, values, sizes, analysis.longest_burn_in) & np.ones(
                shape, bool
            )
    except InputError:
        return np.ones(analysis.batch, bool)
    total = sum(values[name] for name in stages[resident]) * np.ones(shape)
    relative = total / sizes[resident]
    density = np.select([relative < 1e3 * _GONE, relative < _UNLIMITED], [0, total], np.nan)
    found.densities[at] = density[..., 0, 0]
    for name, rate in _rates_against(analysis, resident, values, sizes).items():
        place = (analysis.species.index(name), at)
        rate = np.where(np.isnan(total), np.nan, rate)
        found.rates[place] = rate[..., 0, 0]
        found.errors[place] = np.where(np.isnan(found.rates[place]), np.nan, 0.0)
        if np.isneginf(rate).any() and not np.isnan(density).all():
            found.notes.append(labels.no_recovery(analysis.members.called[name]))
    name = analysis.members.called[resident]
    if np.isnan(total).all():
        found.notes.append(
            f"On its own, {name} falls below 0, so no rate of invading it is defined."
        )
    elif np.isnan(density).all():
        found.notes.append(
            f"On its own, {name} grows without limit, so the rates of invading it are those at an "
            "enormous density. Bound its competition with itself above 0."
        )
    return ~is_still[..., 0, 0]


def _rates_against(
    analysis: InvasionAnalysis, resident: str, values: Values, sizes: Values
) -> dict[str, Array]:
    """Give every other species' rate (..., 1, 1), with the resident at these values."""
    others = {name: own for name, own in analysis.members.stages.items() if name != resident}
    stepper = analysis.with_rare(list(others)).stepper

    def eigenvalues(size: float) -> list[Array]:
        rare = {name: size * sizes[name] for name in others}
        matrices = when_rare(stepper, values, list(others.values()), rare)
        return [leading(matrix)[0] for matrix in matrices]

    with np.errstate(all="ignore"):
        found = eigenvalues(RARE)
        if stepper.model.time == "discrete":
            if any((one < 1e-3).any() for one in found):  # Under an Allee effect, its limit is 0.
                both = zip(found, eigenvalues(100 * RARE), strict=True)
                found = [np.where(rarer < 0.99 * commoner, 0, rarer) for rarer, commoner in both]
            found = [np.log(one.clip(0)) for one in found]
    return dict(zip(others, found, strict=True))


def _by_simulation(analysis: InvasionAnalysis, at: int, is_left: Any, found: Pairs) -> None:
    """Run each invasion of one resident, in the draws that are left."""
    resident = analysis.species[at]
    called = analysis.members.called
    draws = (...,)
    if not is_left.all():
        fixed = {k: v[is_left] if np.ndim(v) else v for k, v in analysis.fixed.items()}
        analysis = attrs.evolve(analysis, fixed=fixed, batch=(int(is_left.sum()),))
        draws = (is_left,)
    for row, invader in enumerate(analysis.species):
        if invader == resident:
            continue
        try:
            outcome = analysis.among([invader, resident]).outcome(invader)
        except InputError as error:
            if analysis.batch and not analysis.is_constant:
                raise  # The draws at fault are then found by halving.
            found.rates[row, at, *draws] = np.nan
            found.notes.append(f"No rate of invading {called[resident]} is defined. {error}")
            continue
        invasion = outcome.run.invasion
        measured = outcome.run.measured
        found.rates[row, at, *draws] = outcome.numbers["log_growth_rate"].mean(axis=-1)
        errors = labels.beyond_rounding(measured.error, invasion.region.stepper.time_step)
        found.errors[row, at, *draws] = errors * ~outcome.is_lost
        density = invasion.means([resident])[0].mean(axis=-1)
        found.densities[at, *draws] = np.where(
            density < 1e-9 * invasion.typical[resident][..., 0, 0], 0, density
        )
        invasion.lost.clear()  # The outcome says that.
        if not analysis.batch:
            notes = labels.warnings_about(outcome, called, Sweep.of(Joint([]), {}))
            found.notes.extend(f"Against {called[resident]}: {note}" for note in notes)


def outcomes(invades: Any, persists: Any) -> Any:
    """Flag each of ``OUTCOMES`` (..., invader, resident, outcome), given (..., resident) too."""
    first = invades
    second = invades.swapaxes(-1, -2)
    is_dead = ~persists[..., None] & ~persists[..., None, :]
    neither = ~first & ~second
    return np.stack(
        [first & second, first & ~second, second & ~first, neither & ~is_dead, neither & is_dead],
        -1,
    )


def label(analysis: InvasionAnalysis, found: Pairs) -> xr.Dataset:
    """Label every pair's rates and outcome."""
    names = np.array([analysis.members.called[name] for name in analysis.species], dtype=str)
    dims = ("invader", "resident")
    is_discrete = analysis.region.model.time == "discrete"
    variables = {
        "log_growth_rate": (dims, found.rates),
        "log_growth_rate_error": (dims, found.errors),
        "growth_rate": (dims, np.expm1(found.rates) if is_discrete else found.rates),
        "growth_rate_error": (dims, found.errors * (np.exp(found.rates) if is_discrete else 1)),
        "resident_density": ("resident", found.densities),
    }
    dataset = xr.Dataset(variables, dict.fromkeys(dims, names))
    dataset = labels.with_verdicts(dataset, analysis.region.stepper.time_step)
    invades = dataset.invades.values
    decided = dataset.decided.values
    kinds = outcomes(invades, found.densities != 0).argmax(axis=-1)
    winners = np.char.add(names, " wins")
    words = np.select(
        [kinds == 1, kinds == 2], [winners[:, None], winners], np.array(OUTCOMES)[kinds]
    )
    words = np.where(
        np.eye(len(names), dtype=bool), "", np.where(decided & decided.T, words, "undetermined")
    )
    dataset = dataset.assign(
        mutually_invasible=(dims, invades & invades.T), pair_outcome=(dims, words)
    )
    notes = [f"{name} dies out even on its own." for name in names[found.densities == 0]]
    return labels.as_result(analysis, dataset, [*found.notes, *notes], pairs=True)
