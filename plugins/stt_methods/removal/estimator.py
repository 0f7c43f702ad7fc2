"""Means, variances and the covariance of E and C from a neighbour-removal experiment.

E is a plant's response to the environment, and C its response to competition.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Estimator, InputError, make_result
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
from stt_methods.removal.likelihood import QUANTITIES, Blocks, has_both_treatments, sd_of_e
from stt_methods.removal.references import REFERENCES
from stt_methods.removal.yields import FORMS, TERM_LETTERS, YIELD_MODEL, terms_and_mean_yields

Zeros = Literal["refuse", "drop", "offset"]

_FEWEST_BLOCKS = 4

# Where each part lies among the statistics that _statistics gives.
_QUANTITY_COLUMNS = slice(0, 5)
_ERROR_VARIANCE_COLUMNS = slice(5, 7)
_TERM_COLUMNS = slice(7, 10)
_MEAN_YIELD_COLUMNS = slice(10, None)


class _TooFewBlocksError(InputError):
    """One species cannot be estimated, though others may be."""


@attrs.frozen(kw_only=True)
class RemovalExperiment(Estimator):
    """Restricted maximum likelihood that removes the error shared by E and C. One row per plant.

    E is the response to the environment: the log yield without neighbours. C is the response to
    competition: what neighbours take from that.

    Attributes:
        response: The column of yields, on the natural scale.
        block: The column that marks a block, or nested columns (``"site/plot"``). At least 4 blocks
            must have both treatments.
        treatment: The column that says whether a plant's neighbours were removed.
        removal: The label in that column for plants without neighbours. Every other plant is a
            control.
        species: The column of species, each of which is estimated apart. By default all the plants
            are of one species.
        zeros: A zero yield has no log. ``refuse`` it, ``drop`` it, or add ``offset`` to all yields.
        offset: What is added to every yield if ``zeros`` is ``offset``, in the yield's units.
        resamples: Simulations from the fitted model, for the intervals and the test. There may be
            19 to 100,000.
        level: The coverage of the intervals.
        seed: The seed of the simulations.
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
        needs_offset = self.zeros == "offset"
        has_offset = 0 < self.offset < np.inf
        if needs_offset != has_offset:
            raise InputError("zeros = 'offset' goes with an offset above 0, in the yield's units.")
        if not 19 <= self.resamples <= 100_000 or not self.block:
            raise InputError(
                "A removal experiment needs a block column, and 19 to 100,000 resamples."
            )

    def estimate(self, table: pd.DataFrame) -> xr.Dataset:
        table = as_table(table)
        label_columns = [*self.block, self.treatment]
        if self.species:
            label_columns.append(self.species)
        plants = select_columns(table, {"yield": self.response}, label_columns)
        _, treatments = label_codes(table, self.treatment)
        removal = str(self.removal)
        require_known(f"removal label in {self.treatment!r}", [removal], treatments)
        rows_in_words = describe_rows(plants, self.block, ["yield"])
        plants, warnings = self._handle_zeros(plants)
        if len(treatments) > 2:
            controls = ", ".join(label for label in treatments if label != removal)
            warnings.append(f"These treatments are pooled as controls: {controls}.")

        results = {}
        last_refusal = ""
        for number, (name, species_plants) in enumerate(self._by_species(table, plants)):
            prefix = f"{name}: " if self.species else ""
            generator = np.random.default_rng([self.seed, number])
            try:
                results[name], species_warnings = self._estimate_species(
                    species_plants, treatments.index(removal), generator
                )
            except _TooFewBlocksError as error:
                last_refusal = f"{prefix}{error}"
                species_warnings = [f"{error} It is left out."]
            warnings += [prefix + warning for warning in species_warnings]
        if not results:
            raise InputError(f"{plants.source}: {last_refusal}")

        dataset = xr.concat(list(results.values()), "species")
        return make_result(
            "removal",
            dataset.assign_coords(species=np.array(list(results), dtype=str)),
            model=YIELD_MODEL,
            inputs={**plants.describe(), "rows_in_words": [rows_in_words], **attrs.asdict(self)},
            seed=self.seed,
            citations=[REFERENCES["Melbourne et al. 2005"]],
            warnings=warnings,
        )

    def _handle_zeros(self, plants: Columns) -> tuple[Columns, list[str]]:
        """Return the plants whose yields have a log once any offset is added, and any warnings."""
        warnings = list(plants.notes)
        yields = plants.values["yield"]
        plants.require(yields >= 0, "yield", "a yield cannot be negative")
        if self.zeros == "refuse":
            advice = "a yield of 0 has no log. Set zeros to 'drop', or to 'offset' with an offset"
            plants.require(yields > 0, "yield", advice)
        zero_count = int((yields == 0).sum())
        if self.zeros == "offset":
            warnings.append(
                f"{zero_count} of {len(plants)} yields are 0. {self.offset:g} was added to every "
                "yield; the estimates depend on that choice, so try others."
            )
        elif zero_count:
            warnings.append(
                f"{zero_count} of {len(plants)} yields are 0 and were left out. That hides the "
                "worst of competition."
            )
            plants = attrs.evolve(plants.take(yields > 0), left_out=plants.left_out + zero_count)
        return plants, warnings

    def _by_species(self, table: pd.DataFrame, plants: Columns) -> Iterator[tuple[str, Columns]]:
        """Yield each species' name and its plants. With no column of species, the name is "all"."""
        if not self.species:
            yield "all", plants
            return
        _, names = label_codes(table, self.species)
        for code, name in enumerate(names):
            yield name, plants.take(plants.labels[self.species] == code)

    def _estimate_species(
        self, plants: Columns, removal_code: int, generator: np.random.Generator
    ) -> tuple[xr.Dataset, list[str]]:
        """Return one species' estimates, with their parametric bootstrap, and any warnings."""
        is_control = plants.labels[self.treatment] != removal_code
        log_yields = np.log(plants.values["yield"] + self.offset)
        block_codes = plants.nested(self.block)[-1]
        blocks, scaling = _standardised_blocks(block_codes, is_control, log_yields)

        points = blocks.fit().point  # A batch of one, as there is one experiment.
        simulations = blocks.simulate(points[0], self.resamples, generator)
        estimates = _statistics(blocks, points, scaling)[0]
        simulated_estimates = _statistics(simulations, simulations.fit().point, scaling)
        df = blocks.complete_count - 1
        intervals = corrected_interval(estimates, simulated_estimates, self.level, None, df)

        variables = {
            "naive_estimate": ("quantity", scaling.undo(blocks.naive_quantities())),
            "error_variance": ("treatment", estimates[_ERROR_VARIANCE_COLUMNS]),
            "p_value": ((), self._p_value(blocks, generator)),
            "block_count": ((), len(blocks.plants)),
            "plant_count": ((), len(plants)),
            "assumes_linear": ((), not blocks.has_replicates),
            "estimate": ("quantity", estimates[_QUANTITY_COLUMNS]),
            "estimate_interval": (("quantity", "bound"), intervals[_QUANTITY_COLUMNS]),
            "contribution": ("term", estimates[_TERM_COLUMNS]),
            "contribution_interval": (("term", "bound"), intervals[_TERM_COLUMNS]),
            "mean_yield": ("form", estimates[_MEAN_YIELD_COLUMNS]),
            "mean_yield_interval": (("form", "bound"), intervals[_MEAN_YIELD_COLUMNS]),
        }
        coords = {
            "quantity": list(QUANTITIES),
            "treatment": ["removal", "control"],
            "term": list(TERM_LETTERS),
            "label": ("term", list(TERM_LETTERS.values())),
            "form": list(FORMS),
            "bound": BOUNDS,
        }
        dataset = xr.Dataset(variables, coords)
        warnings = [*_design_warnings(blocks), *_estimate_warnings(dataset, points[0])]
        return dataset, warnings

    def _p_value(self, blocks: Blocks, generator: np.random.Generator) -> float:
        """Return the two-sided p-value for Cov(E,C) = 0."""
        if not blocks.has_replicates:
            return _pitman_morgan_p_value(blocks)
        null_point = blocks.fit(null=True).point[0]
        null_experiments = blocks.simulate(null_point, self.resamples, generator)
        simulated_t = null_experiments.moment_estimate().t_statistic
        observed_t = blocks.moment_estimate().t_statistic
        extreme_count = (np.abs(simulated_t) >= np.abs(observed_t)).sum()
        return float((1 + extreme_count) / (1 + self.resamples))


def _pitman_morgan_p_value(blocks: Blocks) -> float:
    """Test whether both treatments have the same variance, by Pitman and Morgan's test.

    Without replicates, that is what Cov(E,C) = 0 says.
    """
    from scipy.stats import pearsonr

    removal, control = blocks.means[0, blocks.is_complete].T
    sums = removal + control
    differences = removal - control
    if np.ptp(differences) == 0 or np.ptp(sums) == 0:
        return 1.0
    return float(pearsonr(sums, differences).pvalue)


class _Scaling(NamedTuple):
    """The mean and s.d. of the log yields. The likelihood works on standardised log yields."""

    mean: float
    sd: float

    def undo(self, quantities: Array) -> Array:
        """Put the means of E and C, and the variances after them, back on the log yields' scale."""
        is_mean = np.arange(quantities.shape[-1]) < 2
        rescaled = quantities * self.sd ** np.where(is_mean, 1, 2)
        rescaled[..., 0] += self.mean  # C is a difference, so only E has the mean in it.
        return rescaled


def _standardised_blocks(
    block_codes: Codes, is_control: Flags, log_yields: Array
) -> tuple[Blocks, _Scaling]:
    """Standardise the log yields, and total them in each cell: one treatment of one block."""
    treatment_codes = is_control.astype(int)
    cell_codes = 2 * block_codes + treatment_codes
    cell_count = 2 * (block_codes.max(initial=0) + 1)
    plants = np.bincount(cell_codes, minlength=cell_count).reshape(-1, 2).astype(float)
    complete_count = int(has_both_treatments(plants).sum())
    if complete_count < _FEWEST_BLOCKS or np.ptp(log_yields) == 0:
        raise _TooFewBlocksError(
            f"{complete_count} blocks have yields for both treatments, and {_FEWEST_BLOCKS} are "
            "needed, with yields that differ."
        )
    scaling = _Scaling(log_yields.mean(), log_yields.std())
    scores = (log_yields - scaling.mean) / scaling.sd
    cell_totals = np.bincount(cell_codes, scores, minlength=cell_count)
    cell_means = cell_totals / np.maximum(plants.ravel(), 1)
    squares = np.bincount(treatment_codes, (scores - cell_means[cell_codes]) ** 2, minlength=2)
    return Blocks(plants, cell_means.reshape(1, -1, 2), squares[None].astype(float)), scaling


def _statistics(experiments: Blocks, points: Array, scaling: _Scaling) -> Array:
    """Return each experiment's quantities, error variances, terms and mean yields, in one row."""
    quantities = scaling.undo(experiments.quantities(points))
    return np.column_stack([quantities, terms_and_mean_yields(quantities)])


def _design_warnings(blocks: Blocks) -> Iterator[str]:
    """Warn of incomplete blocks, and of what must be assumed for lack of replicates."""
    block_count = len(blocks.plants)
    incomplete_count = block_count - blocks.complete_count
    if incomplete_count:
        yield (
            f"{incomplete_count} of {block_count} blocks lack one treatment. The likelihood uses "
            "them, and the naive estimate does not."
        )
    if not blocks.has_replicates:
        yield (
            "With one plant of each treatment in a block, three moments cannot give four unknowns. "
            "So C is assumed linear in E, with equal error variances. If C also varies on its own, "
            "Cov(E,C) comes out too low."
        )
    elif not blocks.has_replicates_of_both:
        yield "Only one treatment has replicates, so both are assumed to have its error variance."


def _estimate_warnings(dataset: xr.Dataset, standardised_point: Array) -> Iterator[str]:
    """Warn if Var(E) is 0, or if the variances are too large for the approximate mean yield."""
    if sd_of_e(standardised_point) < 1e-3:
        yield "Var(E) is estimated as 0: blocks differ no more than the plants within them."
    approximate, lognormal = dataset.mean_yield.sel(form=["full", "full (lognormal)"]).values
    if abs(approximate / lognormal - 1) > 0.25:
        yield (
            f"The variances are too large for eq. 13.13, which gives {approximate:.4g} against "
            f"the lognormal {lognormal:.4g}."
        )
