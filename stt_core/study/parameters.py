"""Parameters that were estimated elsewhere: with standard errors, or as a table of joint draws."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.arrays import (
    as_table,
    find_column,
    numeric_column,
    select_columns,
    table_name,
)
from stt_core.columns.chains import weights_of
from stt_core.columns.names import words_in_name
from stt_core.columns.numerals import normalise_text
from stt_core.errors import InputError
from stt_core.interfaces.local_model import LocalModel
from stt_core.quantities import Array, Parameter
from stt_core.routes import format_setting

_FEWEST_ROWS = 20


@attrs.frozen(eq=False)
class Posterior:
    """Joint draws of some of a model's parameters, and any unequal weights that they have."""

    draws: Mapping[str, Array]
    weights: Array | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, table: Any, inputs: Collection[str], taken: Collection[str]) -> Posterior:
        """Read each input that has a column. ``taken`` are those that were given another way."""
        table = as_table(table)
        columns = _columns_for(table, inputs, taken)
        if not columns:
            raise InputError(
                f"{table_name(table)} has no draws of any of {', '.join(inputs)}. Name its columns "
                f"after the parameters. They are: {', '.join(map(str, table.columns[:20]))}."
            )
        both = columns.keys() & set(taken)
        if both:
            raise InputError(
                f"{min(both)} has draws in {table_name(table)}, and is also given a value, fitted "
                "or made to vary. Keep one."
            )
        data = select_columns(table, columns)
        if len(data) < _FEWEST_ROWS:
            raise InputError(
                f"{table_name(table)} has {len(data)} draws. Give hundreds or more, or give single "
                f"values with {format_setting('parameters')}."
            )
        notes = [*data.notes, *_unused_terms(table, inputs, columns)]
        weights = weights_of(table)
        if weights is not None:
            weights = weights[data.positions] / weights[data.positions].sum()
            size = 1 / np.sum(weights**2)
            if size < 200:
                notes.append(
                    f"With their weights, the {len(data)} draws are worth only {size:.0f}, which "
                    "gives rough estimates and intervals. Make more."
                )
        elif len(data) < 200:
            notes.append(f"{len(data)} draws of the parameters give only rough intervals.")
        alike = [c for c in map(str, table) if words_in_name(c)[-2:] == ["log", "weight"]]
        if weights is None and alike and alike[0] not in columns.values():
            notes.append(f"{alike[0]} is not used. If it weights the draws, call it .log_weight.")
        if "divergent__" in table:
            count = np.nansum(numeric_column(table, "divergent__"))
            if count:
                notes.append(
                    f"{count:.0f} of the draws are divergent, so they may not represent the "
                    "posterior. Fit that model again, with a higher adapt_delta."
                )
        return cls(data.values, weights, tuple(notes))

    @property
    def means(self) -> dict[str, float]:
        """The values at which the estimate itself is made."""
        return {k: float(np.average(v, weights=self.weights)) for k, v in self.draws.items()}

    def __len__(self) -> int:
        return len(next(iter(self.draws.values())))

    def rows(self, count: int) -> Any:
        """Choose rows in turn; or by their weights, in systematic resampling (Kitagawa 1996)."""
        if self.weights is None:
            return np.arange(count) % len(self)
        order = np.argsort(next(iter(self.draws.values())))  # Sorted rows add less noise.
        ends = np.cumsum(self.weights[order])[:-1]
        return order[np.searchsorted(ends, (np.arange(count) + 0.5) / count)]


def has_draws_of(table: pd.DataFrame, names: Collection[str]) -> bool:
    """Say whether a table has a column for any of these parameters."""
    return bool(_columns_for(table, names, ()))


def _spellings(name: str) -> list[str]:
    """List a parameter's own name, and what brms calls it."""
    return [name, f"b_{name}_Intercept", f"b_{name}"]


def _columns_for(
    table: pd.DataFrame, names: Collection[str], taken: Collection[str]
) -> dict[str, str]:
    """Match in any case, unless the column is another's own or the parameter is ``taken``."""
    exact = {name: [one for one in _spellings(name) if one in table] for name in names}
    found = {name: columns[0] for name, columns in exact.items() if columns}
    others = list(found.values())
    spelled = {normalise_text(str(column)) for column in table}
    for name in names:
        if name not in found and name not in taken:
            alike = (
                find_column(table, one, others)
                for one in _spellings(name)
                if normalise_text(one) in spelled
            )
            column = next(filter(None, alike), None)
            if column:
                found[name] = column
    return {name: found[name] for name in names if name in found}


def _unused_terms(
    table: pd.DataFrame, names: Collection[str], columns: Mapping[str, str]
) -> Iterator[str]:
    """Name the columns in which brms has a parameter's treatment effects and group effects."""
    from_brms = [column for column in map(str, table) if column[:2].lower() in ("b_", "r_")]
    if from_brms:
        for name in names:
            pattern = re.compile(rf"b_{re.escape(name)}_.+|r_.+__{re.escape(name)}[\[.].+", re.I)
            unused = [c for c in from_brms if pattern.fullmatch(c) and c not in columns.values()]
            if unused:
                more = f" and {len(unused) - 5} more" if len(unused) > 5 else ""
                if name in columns:
                    so = f"{name} is that of the reference level, {columns[name]}"
                else:
                    so = ""
                yield (
                    f"The draws of {', '.join(unused[:5])}{more} were not used"
                    f"{f', so {so}' * bool(so)}. For another level, write {name} as a formula of "
                    "those columns' names."
                )


class SharedParameter(NamedTuple):
    """A number that is fitted among a study's groups. Its error has Student's t distribution."""

    value: float
    std_error: float
    df: float


@attrs.frozen(eq=False)
class OutsideParameters:
    """The uncertain parameters that no step of the study estimates.

    Attributes:
        with_errors: Those that have a standard error.
        shared: Those that a question has fitted among the groups.
    """

    with_errors: Mapping[str, Parameter] = attrs.field(factory=dict)
    posterior: Posterior | None = None
    shared: Mapping[str, SharedParameter] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls, model: LocalModel, varying: Collection[str], posterior: Posterior | None
    ) -> OutsideParameters:
        """Collect the uncertain parameters, leaving out those that vary in space."""
        parameters = model.parameters.items()
        return cls({k: p for k, p in parameters if p.se and k not in varying}, posterior)

    def __bool__(self) -> bool:
        return bool(self.with_errors or self.shared) or self.posterior is not None

    def draw_count(self, wanted: int, alone: bool) -> int:
        """Enough to use every row of a table equally often; just once, if nothing else varies."""
        if self.posterior is None or self.posterior.weights is not None:
            return wanted
        rows = len(self.posterior)
        if alone and not self.with_errors:
            return rows
        return rows * -(-wanted // rows)

    def draw(self, count: int, generator: np.random.Generator) -> dict[str, Array]:
        """Independent normal draws within each parameter's bounds, and the table's rows in turn."""
        from scipy.special import ndtr, ndtri

        drawn = {}
        for name, parameter in self.with_errors.items():
            value = parameter.value
            se = parameter.se
            low, high = ndtr((np.array([parameter.lower, parameter.upper]) - value) / se)
            # One draw from each of equally likely slices, which steadies the interval's ends.
            slices = (generator.permutation(count) + generator.uniform(0.001, 0.999, count)) / count
            drawn[name] = value + se * ndtri(low + (high - low) * slices)
        for name, (value, std_error, df) in self.shared.items():
            drawn[name] = value + std_error * generator.standard_t(df, count)
        if self.posterior is not None:
            rows = self.posterior.rows(count)
            drawn |= {name: values[rows] for name, values in self.posterior.draws.items()}
        return drawn

    def describe(self) -> list[dict[str, Any]]:
        """Return each source of draws, as a result records it."""
        sources = {}
        if self.with_errors:
            sources[", ".join(self.with_errors)] = (
                "independent normal distributions with the given standard errors, within any bounds"
            )
        if self.shared:
            sources[", ".join(self.shared)] = "Student's t distribution, from its fit among groups"
        if self.posterior is not None:
            sources[", ".join(self.posterior.draws)] = (
                f"a table of {len(self.posterior)} joint draws, at whose means the estimate is made"
                + ("" if self.posterior.weights is None else ", with the weights in .log_weight")
            )
        return [{"of": f"parameters {k}", "method": how, "unit": ""} for k, how in sources.items()]
