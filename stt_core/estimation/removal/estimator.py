"""Means, variances and the covariance of E and C from a neighbour-removal experiment."""

from __future__ import annotations

from typing import Literal

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.averaging.averagers import Quadratic
from stt_core.errors import InputError, unknown_name
from stt_core.estimation.removal.likelihood import QUANTITIES, Blocks
from stt_core.estimation.resampling import BOUNDS, check_level
from stt_core.interfaces import Estimator
from stt_core.models.formula import FormulaModel
from stt_core.numerics.bootstrap import corrected_interval
from stt_core.quantities import Array, one_of
from stt_core.result import make_result, resolve_seed
from stt_core.tables.columns import Columns, as_table, labels_in, select, split_path
from stt_core.variation.moments import Moments

Zeros = Literal["refuse", "drop", "offset"]

_YIELD = FormulaModel({"yield": "exp(E - C)"})
_TERMS = {"yield:Var(E)": "a", "yield:Var(C)": "b", "yield:Cov(E,C)": "c"}
_FORMS = ("E only", "mean-field", "full", "full (13.14)", "full (lognormal)")
_FIELD = (
    "Melbourne, B. A., Sears, A. L. W., Donahue, M. J. & Chesson, P. (2005). Applying scale "
    "transition theory to metacommunities in the field. In Holyoak, Leibold & Holt (eds), "
    "Metacommunities, 307-330."
)
_FEWEST_BLOCKS = 4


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
    block: tuple[str, ...] = attrs.field(converter=split_path)
    treatment: str
    removal: str
    species: str | None = None
    zeros: Zeros = attrs.field(default="refuse", validator=one_of("choice for zeros", Zeros))
    offset: float = 0.0
    resamples: int = 500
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
        data = select(table, {"yield": self.response}, labels)
        treatments = labels_in(table, self.treatment)[1]
        if str(self.removal) not in treatments:
            raise unknown_name(
                f"removal label in {self.treatment!r}", str(self.removal), treatments
            )
        notes, yields = list(data.notes), data.values["yield"]
        data.require(yields >= 0, "yield", "a yield cannot be negative")
        advice = "a yield of 0 has no log. Set zeros to 'drop', or to 'offset' with an offset"
        data.require((yields > 0) | (self.zeros != "refuse"), "yield", advice)
        zeros = f"{(yields == 0).sum()} of {len(data)} yields are 0"
        if self.zeros == "offset":
            notes.append(
                f"{zeros}. {self.offset:g} was added to every yield; the estimates depend on that "
                "choice, so try others."
            )
        elif not yields.all():
            notes.append(f"{zeros} and were left out. That hides the worst of competition.")
            data = attrs.evolve(
                data.take(yields > 0), left_out=data.left_out + int((yields == 0).sum())
            )
        if len(treatments) > 2:
            others = [label for label in treatments if label != str(self.removal)]
            notes.append(f"These treatments are pooled as controls: {', '.join(others)}.")
        names = labels_in(table, self.species)[1] if self.species else ["all"]
        found = {}
        for at, name in enumerate(names):
            own = data.take(data.labels[self.species] == at) if self.species else data
            try:
                found[name], said = self._one(own, treatments.index(str(self.removal)), at)
            except _TooFewBlocksError as error:
                said = [f"{error} It is left out."]
            notes += [f"{name}: {note}" if self.species else note for note in said]
        if not found:
            raise InputError(f"{data.source}: {notes[-1].removesuffix(' It is left out.')}")
        dataset = xr.concat(list(found.values()), "species").assign_coords(
            species=np.array(list(found), dtype=str)
        )
        inputs = {**data.describe(), **attrs.asdict(self)}
        return make_result(
            "removal",
            dataset,
            model=_YIELD,
            inputs=inputs,
            seed=self.seed,
            citations=[_FIELD],
            warnings=notes,
        )

    def _one(self, data: Columns, removal: int, stream: int) -> tuple[xr.Dataset, list[str]]:
        block = data.nested(self.block)[-1]
        cell = 2 * block + (data.labels[self.treatment] != removal)
        logs, cells = np.log(data.values["yield"] + self.offset), 2 * (block.max(initial=0) + 1)
        plants = np.bincount(cell, minlength=cells).reshape(-1, 2).astype(float)
        complete = int((plants > 0).all(axis=1).sum())
        if complete < _FEWEST_BLOCKS or not np.ptp(logs):
            raise _TooFewBlocksError(
                f"{complete} blocks have yields for both treatments, and {_FEWEST_BLOCKS} are "
                "needed, with yields that differ."
            )
        centre, scale = logs.mean(), logs.std()
        logs = (logs - centre) / scale
        means = np.bincount(cell, logs, cells) / np.maximum(plants.ravel(), 1)
        squares = np.bincount(cell % 2, (logs - means[cell]) ** 2, 2)
        blocks = Blocks(plants, means.reshape(1, -1, 2), squares[None].astype(float))
        generator = np.random.default_rng([self.seed, stream])

        def statistics(experiments: Blocks, points: Array) -> Array:
            natural = experiments.quantities(points) * scale ** np.array([1, 1, 2, 2, 2, 2, 2])
            return _with_yields(natural + centre * np.eye(7)[0])

        point = blocks.fit().point
        again = blocks.simulate(point[0], self.resamples, generator)
        estimate = statistics(blocks, point)[0]
        ends = corrected_interval(
            estimate, statistics(again, again.fit().point), self.level, None, complete - 1
        )
        naive = blocks.naive() * scale ** np.array([1, 1, 2, 2, 2]) + centre * np.eye(5)[0]
        variables = {
            "naive_estimate": ("quantity", naive),
            "error_variance": ("treatment", estimate[5:7]),
            "p_value": ((), self._test(blocks, generator)),
            "block_count": ((), len(plants)),
            "plant_count": ((), len(data)),
            "assumes_linear": ((), not blocks.df.any()),
        }
        for name, dim, part in (
            ("estimate", "quantity", slice(5)),
            ("contribution", "term", slice(7, 10)),
            ("mean_yield", "form", slice(10, None)),
        ):
            variables |= {
                name: (dim, estimate[part]),
                f"{name}_interval": ((dim, "bound"), ends[part]),
            }
        coords = {
            "quantity": list(QUANTITIES),
            "treatment": ["removal", "control"],
            "term": list(_TERMS),
            "label": ("term", list(_TERMS.values())),
            "form": list(_FORMS),
            "bound": BOUNDS,
        }
        product_form, lognormal = estimate[12], estimate[14]
        doubts = {
            f"{len(plants) - complete} of {len(plants)} blocks lack one treatment. The likelihood "
            "uses them, and the naive estimate does not.": complete < len(plants),
            "With one plant of each treatment in a block, three moments cannot give four unknowns. "
            "So C is assumed linear in E, with equal error variances. If C also varies on its own, "
            "Cov(E,C) comes out too low.": not blocks.df.any(),
            "Only one treatment has replicates, so both are assumed to have its error variance.": (
                blocks.df.any() and not blocks.df.all()
            ),
            "Var(E) is estimated as 0: blocks differ no more than the plants within them.": (
                point[0, 0] < 1e-3
            ),
            f"The variances are too large for eq. 13.13, which gives {product_form:.4g} against "
            f"the lognormal {lognormal:.4g}.": abs(product_form / lognormal - 1) > 0.25,
        }
        return xr.Dataset(variables, coords), [text for text, applies in doubts.items() if applies]

    def _test(self, blocks: Blocks, generator: np.random.Generator) -> float:
        """The two-sided p-value for Cov(E,C) = 0."""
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


def _with_yields(quantities: Array) -> Array:
    """Append terms a-c and the mean yield in each of ``_FORMS`` (eqs 13.13-14)."""
    e, c, var_e, var_c, covariance = quantities.T[:5]
    means = {"E": e, "C": c}
    moments = Moments(means, {"E": var_e, "C": var_c}, {("E", "C"): covariance})
    (process,) = _YIELD.processes
    terms = Quadratic().average(process, moments, ["E", "C"], means).pairs
    a, b, third, mean_field = terms["E", "E"], terms["C", "C"], terms["E", "C"], process(means)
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
