"""Means, variances and the covariance of E and C from a neighbour-removal experiment."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Estimator, FormulaModel, InputError, Moments, Quadratic, make_result
from stt_core.toolkit.columns import (
    Codes,
    Columns,
    as_table,
    describe_rows,
    label_codes,
    select_columns,
    split_levels,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.questions import as_integer, check_level, corrected_interval, one_of
from stt_core.toolkit.results import BOUNDS, resolve_seed
from stt_methods.numerics.optimiser import Flags
from stt_methods.removal.likelihood import QUANTITIES, Blocks
from stt_methods.removal.references import REFERENCES

Zeros = Literal["refuse", "drop", "offset"]

_YIELD = FormulaModel({"yield": "exp(E - C)"})
_TERMS = {"yield:Var(E)": "a", "yield:Var(C)": "b", "yield:Cov(E,C)": "c"}
_FORMS = ("E only", "mean-field", "full", "full (13.14)", "full (lognormal)")
_FEWEST_BLOCKS = 4

# Where each part lies among the statistics that _with_yields gives.
_ERROR_VARIANCES = slice(5, 7)
_WITH_INTERVALS = {
    "estimate": ("quantity", slice(5)),
    "contribution": ("term", slice(7, 10)),
    "mean_yield": ("form", slice(10, None)),
}


class _TooFewBlocksError(InputError):
    pass


@attrs.frozen(kw_only=True)
class RemovalExperiment(Estimator):
    """Restricted maximum likelihood that removes the error shared by E and C. One row per plant.

    Attributes:
        response: The column of yields, on the natural scale.
        treatment: The column in which the label ``removal`` marks plants without neighbours.
            Every other plant is a control.
        zeros: A zero yield has no log. ``refuse`` it, ``drop`` it, or add ``offset`` to all yields.
        resamples: Simulations from the fitted model, for the intervals and the test.
    """

    response: str
    block: tuple[str, ...] = attrs.field(converter=split_levels)
    treatment: str
    removal: str
    species: str | None = None
    zeros: Zeros = attrs.field(default="refuse", validator=one_of("choice for zeros", Zeros))
    offset: float = 0.0
    resamples: int = attrs.field(default=500, converter=as_integer)
    level: float = attrs.field(default=0.95, converter=check_level)
    seed: int = attrs.field(default=0, converter=resolve_seed)

    def __attrs_post_init__(self) -> None:
        if (self.zeros == "offset") != (0 < self.offset < np.inf):
            raise InputError("zeros = 'offset' goes with an offset above 0, in the yield's units.")
        if not 19 <= self.resamples <= 100_000 or not self.block:
            raise InputError(
                "A removal experiment needs a block column, and 19 to 100,000 resamples."
            )

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        table = as_table(table)
        labels = [*self.block, self.treatment, *filter(None, [self.species])]
        data = select_columns(table, {"yield": self.response}, labels)
        treatments = label_codes(table, self.treatment)[1]
        removal = str(self.removal)
        require_known(f"removal label in {self.treatment!r}", [removal], treatments)
        rows = [describe_rows(data, self.block, ["yield"])]
        data, notes = self._with_logs(data)
        if len(treatments) > 2:
            others = [label for label in treatments if label != removal]
            notes.append(f"These treatments are pooled as controls: {', '.join(others)}.")
        found = {}
        refusal = ""
        for at, name in enumerate(label_codes(table, self.species)[1] if self.species else ["all"]):
            if self.species:
                own = data.take(data.labels[self.species] == at)
            else:
                own = data
            try:
                found[name], said = self._one_species(own, treatments.index(removal), at)
            except _TooFewBlocksError as error:
                refusal = f"{name}: {error}" if self.species else str(error)
                said = [f"{error} It is left out."]
            notes += [f"{name}: {note}" if self.species else note for note in said]
        if not found:
            raise InputError(f"{data.source}: {refusal}")
        dataset = xr.concat(list(found.values()), "species")
        return make_result(
            "removal",
            dataset.assign_coords(species=np.array(list(found), dtype=str)),
            model=_YIELD,
            inputs={**data.describe(), "rows_in_words": rows, **attrs.asdict(self)},
            seed=self.seed,
            citations=[REFERENCES["Melbourne et al. 2005"]],
            warnings=notes,
        )

    def _with_logs(self, data: Columns) -> tuple[Columns, list[str]]:
        """Keep the plants whose yields have a log once any offset is added, and say so."""
        notes = list(data.notes)
        yields = data.values["yield"]
        data.require(yields >= 0, "yield", "a yield cannot be negative")
        if self.zeros == "refuse":
            advice = "a yield of 0 has no log. Set zeros to 'drop', or to 'offset' with an offset"
            data.require(yields > 0, "yield", advice)
        zeros = int((yields == 0).sum())
        if self.zeros == "offset":
            notes.append(
                f"{zeros} of {len(data)} yields are 0. {self.offset:g} was added to every yield; "
                "the estimates depend on that choice, so try others."
            )
        elif zeros:
            notes.append(
                f"{zeros} of {len(data)} yields are 0 and were left out. That hides the worst of "
                "competition."
            )
            data = attrs.evolve(data.take(yields > 0), left_out=data.left_out + zeros)
        return data, notes

    def _one_species(
        self, data: Columns, removal: int, stream: int
    ) -> tuple[xr.Dataset, list[str]]:
        is_control = data.labels[self.treatment] != removal
        logs = np.log(data.values["yield"] + self.offset)
        blocks, standard = _standardised_blocks(data.nested(self.block)[-1], is_control, logs)
        generator = np.random.default_rng([self.seed, stream])

        def statistics(experiments: Blocks, points: Array) -> Array:
            return _with_yields(standard.undo(experiments.quantities(points)))

        point = blocks.fit().point
        again = blocks.simulate(point[0], self.resamples, generator)
        estimate = statistics(blocks, point)[0]
        simulated = statistics(again, again.fit().point)
        ends = corrected_interval(
            estimate, simulated, self.level, None, _complete(blocks.plants) - 1
        )
        variables = {
            "naive_estimate": ("quantity", standard.undo(blocks.naive())),
            "error_variance": ("treatment", estimate[_ERROR_VARIANCES]),
            "p_value": ((), self._test(blocks, generator)),
            "block_count": ((), len(blocks.plants)),
            "plant_count": ((), len(data)),
            "assumes_linear": ((), not blocks.df.any()),
        }
        for name, (dim, part) in _WITH_INTERVALS.items():
            variables[name] = (dim, estimate[part])
            variables[f"{name}_interval"] = ((dim, "bound"), ends[part])
        coords = {
            "quantity": list(QUANTITIES),
            "treatment": ["removal", "control"],
            "term": list(_TERMS),
            "label": ("term", list(_TERMS.values())),
            "form": list(_FORMS),
            "bound": BOUNDS,
        }
        dataset = xr.Dataset(variables, coords)
        return dataset, list(_warnings(blocks, dataset, standard_sd_of_e=point[0, 0]))

    def _test(self, blocks: Blocks, generator: np.random.Generator) -> float:
        """Return the two-sided p-value for Cov(E,C) = 0."""
        from scipy.stats import pearsonr

        if not blocks.df.any():
            # The null then says that both treatments have one variance: Pitman and Morgan's test.
            removal, control = blocks.means[0, (blocks.plants > 0).all(axis=1)].T
            if not np.ptp(removal - control) or not np.ptp(removal + control):
                return 1.0
            return float(pearsonr(removal + control, removal - control).pvalue)
        null = blocks.simulate(blocks.fit(null=True).point[0], self.resamples, generator)
        simulated, observed = (np.divide(*one.moment_covariance()) for one in (null, blocks))
        exceeding = (np.abs(simulated) >= np.abs(observed)).sum()
        return float((1 + exceeding) / (1 + self.resamples))


class _Standard(NamedTuple):
    """The mean and s.d. of the log yields, which the likelihood works without."""

    centre: float
    scale: float

    def undo(self, quantities: Array) -> Array:
        """Restore the scale of the means of E and C and of the variances, along the last axis."""
        powers = np.where(np.arange(quantities.shape[-1]) < 2, 1, 2)
        natural = quantities * self.scale**powers
        natural[..., 0] += self.centre
        return natural


def _complete(plants: Array) -> int:
    """Find how many blocks have both treatments."""
    return int((plants > 0).all(axis=1).sum())


def _standardised_blocks(block: Codes, is_control: Flags, logs: Array) -> tuple[Blocks, _Standard]:
    cell = 2 * block + is_control
    cells = 2 * (block.max(initial=0) + 1)
    plants = np.bincount(cell, minlength=cells).reshape(-1, 2).astype(float)
    if _complete(plants) < _FEWEST_BLOCKS or not np.ptp(logs):
        raise _TooFewBlocksError(
            f"{_complete(plants)} blocks have yields for both treatments, and {_FEWEST_BLOCKS} are "
            "needed, with yields that differ."
        )
    standard = _Standard(logs.mean(), logs.std())
    scores = (logs - standard.centre) / standard.scale
    means = np.bincount(cell, scores, cells) / np.maximum(plants.ravel(), 1)
    squares = np.bincount(cell % 2, (scores - means[cell]) ** 2, 2)
    return Blocks(plants, means.reshape(1, -1, 2), squares[None].astype(float)), standard


def _warnings(blocks: Blocks, found: xr.Dataset, standard_sd_of_e: float) -> Iterator[str]:
    count = len(blocks.plants)
    incomplete = count - _complete(blocks.plants)
    if incomplete:
        yield (
            f"{incomplete} of {count} blocks lack one treatment. The likelihood uses them, and the "
            "naive estimate does not."
        )
    if not blocks.df.any():
        yield (
            "With one plant of each treatment in a block, three moments cannot give four unknowns. "
            "So C is assumed linear in E, with equal error variances. If C also varies on its own, "
            "Cov(E,C) comes out too low."
        )
    elif not blocks.df.all():
        yield "Only one treatment has replicates, so both are assumed to have its error variance."
    if standard_sd_of_e < 1e-3:
        yield "Var(E) is estimated as 0: blocks differ no more than the plants within them."
    product_form, lognormal = found.mean_yield.sel(form=["full", "full (lognormal)"]).values
    if abs(product_form / lognormal - 1) > 0.25:
        yield (
            f"The variances are too large for eq. 13.13, which gives {product_form:.4g} against "
            f"the lognormal {lognormal:.4g}."
        )


def _with_yields(quantities: Array) -> Array:
    """Append terms a-c and the mean yield in each of ``_FORMS`` (eqs 13.13-14)."""
    e, c, var_e, var_c, covariance = quantities.T[:5]
    means = {"E": e, "C": c}
    moments = Moments(means, {"E": var_e, "C": var_c}, {("E", "C"): covariance})
    (process,) = _YIELD.processes
    terms = Quadratic().average(process, moments, ["E", "C"], means).pairs
    a = terms["E", "E"]
    b = terms["C", "C"]
    third = terms["E", "C"]
    mean_field = process(means)
    expanded = mean_field + a + b + third
    with np.errstate(over="ignore"):
        lognormal = np.minimum(mean_field * np.exp((var_e + var_c) / 2 - covariance), 1e300)
    forms = [
        np.exp(e) * (1 + var_e / 2),
        mean_field,
        expanded + a * b / mean_field,
        expanded,
        lognormal,
    ]
    return np.column_stack([quantities, a, b, third, *forms])
