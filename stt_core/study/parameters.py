"""A study's parameters: with standard errors, as joint draws, in formulas or with indices."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core.averaging.sweeps import labelled
from stt_core.columns.arrays import label_codes, numeric_column
from stt_core.columns.chains import weights_of
from stt_core.columns.lookup import as_table, find_column, format_rows, words_in_name
from stt_core.columns.numerals import normalise_text
from stt_core.columns.provenance import table_name
from stt_core.columns.usable_rows import select_columns
from stt_core.errors import InputError, require_known
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.models.formula import FormulaModel
from stt_core.models.indexing import Indexing
from stt_core.quantities import Array, Parameter, Values
from stt_core.routes import format_setting
from stt_core.study.specification import Study
from stt_core.variation.pointwise import on_arrays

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


def formula_parameters(variation: SpatialVariation | None) -> list[str]:
    """Name the parameters that a variation needs."""
    if variation:
        return list(variation.parameters)
    return []


@attrs.frozen(eq=False)
class Formulas:
    """Such parts, the estimates of their parameters, and those of them that have an ``se``."""

    parts: Sequence[SpatialVariation] = ()
    values: Values = attrs.field(factory=dict)
    with_errors: Mapping[str, Parameter] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        variation: SpatialVariation | None,
        stated: Mapping[str, Any],
        draws: pd.DataFrame | None,
        swept: Values,
    ) -> tuple[Formulas, list[SpatialVariation]]:
        """Also give all the parts of the variation, with the estimates put in."""
        if variation is None or not (names := formula_parameters(variation)):
            return cls(), [] if variation is None else [variation]
        given = {name: stated[name] for name in names if name in stated}
        if draws is not None and has_draws_of(draws, names):
            given |= Posterior.of(draws, names, ()).means
        given |= {name: swept[name] for name in names if name in swept}
        holder = FormulaModel(" + ".join(names)).with_parameters(given)
        for name in names:
            if name not in holder.values:
                raise InputError(
                    f"A mean, variance or covariance is a formula of {name}, which needs one "
                    "value. Give it in parameters, or as a column of draws."
                )
        values = {k: labelled(k, v) if np.ndim(v) else v for k, v in holder.values.items()}
        parts = variation.independent_parts()
        with_errors = {name: one for name, one in holder.parameters.items() if one.se}
        found = cls([one for one in parts if one.parameters], values, with_errors)
        return found, [one.with_parameters(values) for one in parts]

    def redrawn(self, part: SpatialVariation, drawn: Values) -> SpatialVariation:
        """Work out one part again at some draws of the parameters, if it depends on them."""
        for formula in self.parts:
            if formula.names == part.names:
                return on_arrays(formula.with_parameters({**self.values, **drawn}))
        return part


def with_ordinary_names(study: Study) -> Study:
    """Expand lists and tables of values, and rename Stan's columns, if the model has indices."""
    model = study.model
    indexing = model.indexing if model else None
    tabled = {k: v for k, v in study.parameters.items() if isinstance(v, Mapping) and "data" in v}
    require_known("indexed parameter", tabled, indexing.subscripts if indexing else ())
    if model is None or indexing is None:
        return study
    given = {
        k: _from_table(k, v, indexing) if k in tabled else v for k, v in study.parameters.items()
    }
    if study.draws is None:
        draws = None
        notes: list[str] = []
    else:
        draws, notes = _with_labels(study.draws, indexing)
    parameters = indexing.by_element(given, model.inputs)
    return attrs.evolve(study, parameters=parameters, draws=draws, notes=[*study.notes, *notes])


def _from_table(base: str, keys: Mapping[str, Any], indexing: Indexing) -> Any:
    """Read one row for each element. Gives values by label, as deep as there are subscripts."""
    table = as_table(keys["data"])
    uses = indexing.subscripts[base]
    given = [key for key in keys if key not in ("data", "column", "se")]
    letters = next((one for one in uses if sorted(one) == sorted(given)), given)
    if "column" not in keys or [indexing.index.labels.get(k) for k in letters] != indexing.axes(
        base
    ):
        example = ", ".join(f'{letter} = "COLUMN"' for letter in uses[0])
        raise InputError(
            f"To take {base} from a table, write "
            f'{{ data = "TABLE", column = "COLUMN", {example} }}.'
        )
    columns = {"value": keys["column"]} | ({"se": keys["se"]} if "se" in keys else {})
    numbers = {key: numeric_column(table, column) for key, column in columns.items()}
    coded = [label_codes(table, keys[letter]) for letter in letters]
    rows: dict[tuple[str, ...], list[int]] = {}
    for at in np.flatnonzero(~np.isnan(list(numbers.values())).any(axis=0)):
        labels = tuple([*names, ""][codes[at]] for codes, names in coded)
        rows.setdefault(labels, []).append(int(at))

    def below(labels: tuple[str, ...]) -> Any:
        if len(labels) < len(letters):
            return {one: below((*labels, one)) for one in indexing.axes(base)[len(labels)]}
        own = rows.get(labels, [])
        if len(own) != 1:
            if own:
                found = f"{format_rows(table.index[own])} all give"
            else:
                found = "no row gives"
            raise InputError(
                f"{table_name(table)}: {found} the {keys['column']} of {', '.join(labels)}, for "
                f"{indexing.index.name(base, labels)}. It needs exactly one."
            )
        return {key: float(values[own[0]]) for key, values in numbers.items()}

    return below(())


def _with_labels(draws: pd.DataFrame, indexing: Indexing) -> tuple[pd.DataFrame, list[str]]:
    """Stan numbers an array's elements from 1, as a[1,2] or a.1.2, in the labels' order.

    Labels that are those same numbers in another order could be read either way. They are taken
    as labels only if the columns come in that order. Also gives a warning about that.
    """
    plain = {str(name).replace(", ", ",").removesuffix("."): name for name in draws}
    lower = {name.casefold(): column for name, column in plain.items()}

    def column_for(base: str, subscripts: Any) -> Any:
        parts = list(map(str, subscripts))
        names = f"{base}[{','.join(parts)}]", ".".join([base, *parts])
        is_distinct = sum(one.casefold() == base.casefold() for one in indexing.subscripts) == 1
        found = (plain.get(n, lower.get(n.casefold()) if is_distinct else None) for n in names)
        return next(filter(None, found), None)

    renamed = dict[str, str]()
    notes = list[str]()
    for base in indexing.subscripts:
        axes = indexing.axes(base)
        elements = list(product(*axes))
        by_label = [column_for(base, labels) for labels in elements]
        by_place = [column_for(base, one) for one in product(*(range(1, len(a) + 1) for a in axes))]
        is_numbered = by_place.count(None) < by_label.count(None)
        if by_place != by_label and None not in (*by_place, *by_label):
            is_numbered = [column for column in draws if column in by_label] != by_label
            if is_numbered and "lp__" not in draws:
                notes.append(
                    f"{by_place[0]} in {table_name(draws)} is taken as the first element of "
                    f"{base}, which has the label {', '.join(elements[0])}, since Stan counts so. "
                    "If the numbers are labels, list the index's labels in rising order."
                )
        for at, axis in enumerate(axes if is_numbered else ()):
            extra = column_for(base, [len(axis) + 1 if k == at else 1 for k in range(len(axes))])
            if extra:
                raise InputError(
                    f"{table_name(draws)} has {extra}, but that index has only {len(axis)} labels. "
                    "List them all, in the order that Stan was given them."
                )
        for labels, column in zip(elements, by_place if is_numbered else by_label, strict=True):
            renamed |= {column: indexing.index.name(base, labels)} if column else {}
    return draws.rename(columns=renamed), notes
