"""A study's parameters: with standard errors, as joint draws, in formulas or with indices.

These are the numbers that no step estimates. Before the steps are run, ``with_ordinary_names``
gives each element of an indexed parameter a name of its own. ``assembly.py`` then collects those
that are uncertain as ``ExternalParameters``, which ``sampler.py`` draws beside the steps' numbers.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core.averaging.sweeps import as_swept_array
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
from stt_core.study.specification import Study, is_from_table
from stt_core.variation.pointwise import adapted_to_arrays

_FEWEST_ROWS = 20  # A table with fewer draws is refused.
_FEW_ROWS = 200  # One with fewer is warned of.
_MOST_COLUMNS_LISTED = 20
_MOST_TERMS_LISTED = 5


class SharedParameter(NamedTuple):
    """A number that is fitted among a study's groups. Its error has Student's t distribution.

    Attributes:
        value: The estimate.
        std_error: Its standard error, in the same units.
        df: The degrees of freedom of that distribution.
    """

    value: float
    std_error: float
    df: float


@attrs.frozen(eq=False)
class ExternalParameters:
    """The uncertain parameters that no step of the study estimates. It is false if there are none.

    Attributes:
        with_errors: Those that have a standard error.
        posterior: Those that have a table of joint draws.
        shared: Those that a question has fitted among the groups.
    """

    with_errors: Mapping[str, Parameter] = attrs.field(factory=dict)
    posterior: Posterior | None = None
    shared: Mapping[str, SharedParameter] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        model: LocalModel,
        varying: Collection[str],
        formulas: VariationFormulas,
        posterior: Posterior | None,
    ) -> ExternalParameters:
        """Collect the uncertain parameters, leaving out any input that varies in space."""
        with_errors = dict(formulas.with_errors)
        for name, parameter in model.parameters.items():
            if parameter.se and name not in varying:
                with_errors[name] = parameter
        return cls(with_errors, posterior)

    def __bool__(self) -> bool:
        return bool(self.with_errors or self.shared) or self.posterior is not None

    def draw_count(self, wanted: int, alone: bool) -> int:
        """Round the number of draws up, so that every row of a posterior is used equally often.

        Each is used just once if nothing else varies: no standard error, and no table (``alone``).
        """
        if self.posterior is None or self.posterior.weights is not None:
            return wanted
        rows = len(self.posterior)
        if alone and not self.with_errors:
            return rows
        return rows * math.ceil(wanted / rows)

    def draw(self, count: int, generator: np.random.Generator) -> dict[str, Array]:
        """Return ``count`` draws of each parameter, by the methods that ``describe`` names."""
        draws = {}
        for name, parameter in self.with_errors.items():
            draws[name] = _bounded_normal_draws(parameter, count, generator)
        for name, (value, std_error, df) in self.shared.items():
            draws[name] = value + std_error * generator.standard_t(df, count)
        if self.posterior is not None:
            rows = self.posterior.choose_rows(count)
            for name, values in self.posterior.draws.items():
                draws[name] = values[rows]
        return draws

    def describe(self) -> list[dict[str, Any]]:
        """Return each source of draws, as a result records it."""
        methods = {}
        if self.with_errors:
            methods[", ".join(self.with_errors)] = (
                "independent normal distributions with the given standard errors, within any bounds"
            )
        if self.shared:
            methods[", ".join(self.shared)] = "Student's t distribution, from its fit among groups"
        if self.posterior is not None:
            count = len(self.posterior)
            method = f"a table of {count} joint draws, at whose means the estimate is made"
            if self.posterior.weights is not None:
                method += ", with the weights in .log_weight"
            methods[", ".join(self.posterior.draws)] = method
        return [
            {"of": f"parameters {names}", "method": method, "unit": ""}
            for names, method in methods.items()
        ]


def _bounded_normal_draws(
    parameter: Parameter, count: int, generator: np.random.Generator
) -> Array:
    """Draw from a normal distribution that is cut off at the parameter's bounds."""
    from scipy.special import ndtr, ndtri

    bounds = np.array([parameter.lower, parameter.upper])
    low, high = ndtr((bounds - parameter.value) / parameter.se)
    # One draw from each of equally likely slices, which steadies the interval's ends.
    slices = generator.permutation(count)
    uniforms = (slices + generator.uniform(0.001, 0.999, count)) / count
    draws: Array = parameter.value + parameter.se * ndtri(low + (high - low) * uniforms)
    return draws


# A table of joint draws


@attrs.frozen(eq=False)
class Posterior:
    """Joint draws of some of a model's parameters.

    Attributes:
        draws: Each parameter's value in each row.
        weights: The rows' weights, which add up to 1, if they are unequal.
        notes: Warnings about the table.
    """

    draws: Mapping[str, Array]
    weights: Array | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, table: Any, inputs: Collection[str], taken: Collection[str]) -> Posterior:
        """Read each input that has a column. ``taken`` are those that were given another way."""
        table = as_table(table)
        columns = _columns_for(table, inputs, taken)
        if not columns:
            listed = ", ".join(map(str, table.columns[:_MOST_COLUMNS_LISTED]))
            raise InputError(
                f"{table_name(table)} has no draws of any of {', '.join(inputs)}. Name its columns "
                f"after the parameters. They are: {listed}."
            )
        clashes = columns.keys() & set(taken)
        if clashes:
            raise InputError(
                f"{min(clashes)} has draws in {table_name(table)}, and is also given a value, "
                "fitted or made to vary. Keep one."
            )
        data = select_columns(table, columns)
        if len(data) < _FEWEST_ROWS:
            raise InputError(
                f"{table_name(table)} has {len(data)} draws. Give hundreds or more, or give single "
                f"values with {format_setting('parameters')}."
            )

        weights = weights_of(table)
        if weights is not None:
            weights = weights[data.positions] / weights[data.positions].sum()
        notes = [*data.notes, *_unused_term_warnings(table, inputs, columns)]
        notes += _few_draws_warnings(len(data), weights)
        if weights is None:
            notes += _unused_weight_warnings(table, columns)
        notes += _divergence_warnings(table)
        return cls(data.values, weights, tuple(notes))

    def __len__(self) -> int:
        return len(self._first_column)

    @property
    def _first_column(self) -> Array:
        return next(iter(self.draws.values()))

    @property
    def means(self) -> dict[str, float]:
        """The values at which the estimate itself is made."""
        return {
            name: float(np.average(values, weights=self.weights))
            for name, values in self.draws.items()
        }

    def choose_rows(self, count: int) -> Any:
        """Choose rows in turn; or by their weights, in systematic resampling (Kitagawa 1996)."""
        if self.weights is None:
            return np.arange(count) % len(self)
        order = np.argsort(self._first_column)  # Sorted rows add less noise.
        edges = np.cumsum(self.weights[order])[:-1]
        evenly_spaced = (np.arange(count) + 0.5) / count
        return order[np.searchsorted(edges, evenly_spaced)]


def _columns_for(
    table: pd.DataFrame, names: Collection[str], taken: Collection[str]
) -> dict[str, str]:
    """Find the column of each parameter that has one, under its own name or that of brms.

    Upper and lower case may differ, unless the column is another's or the parameter is ``taken``.
    """
    spellings = {name: [name, f"b_{name}_Intercept", f"b_{name}"] for name in names}
    exact = {}
    for name in names:
        present = [spelling for spelling in spellings[name] if spelling in table]
        if present:
            exact[name] = present[0]

    exact_columns = list(exact.values())
    normalised_columns = {normalise_text(str(column)) for column in table}
    columns = {}
    for name in names:
        if name in exact:
            columns[name] = exact[name]
        elif name not in taken:
            for spelling in spellings[name]:
                if normalise_text(spelling) not in normalised_columns:
                    continue
                column = find_column(table, spelling, exact_columns)
                if column:
                    columns[name] = column
                    break
    return columns


def _unused_term_warnings(
    table: pd.DataFrame, names: Collection[str], columns: Mapping[str, str]
) -> Iterator[str]:
    """Name the columns in which brms has a parameter's treatment effects and group effects."""
    from_brms = [column for column in map(str, table) if column[:2].lower() in ("b_", "r_")]
    if not from_brms:
        return
    for name in names:
        effect = re.compile(rf"b_{re.escape(name)}_.+|r_.+__{re.escape(name)}[\[.].+", re.I)
        effects = [column for column in from_brms if effect.fullmatch(column)]
        unused = [column for column in effects if column not in columns.values()]
        if not unused:
            continue
        listed = ", ".join(unused[:_MOST_TERMS_LISTED])
        if len(unused) > _MOST_TERMS_LISTED:
            listed += f" and {len(unused) - _MOST_TERMS_LISTED} more"
        consequence = ""
        if name in columns:
            consequence = f", so {name} is that of the reference level, {columns[name]}"
        yield (
            f"The draws of {listed} were not used{consequence}. For another level, write {name} "
            "as a formula of those columns' names."
        )


def _few_draws_warnings(count: int, weights: Array | None) -> Iterator[str]:
    if weights is None:
        if count < _FEW_ROWS:
            yield f"{count} draws of the parameters give only rough intervals."
        return
    effective_count = 1 / np.sum(weights**2)
    if effective_count < _FEW_ROWS:
        yield (
            f"With their weights, the {count} draws are worth only {effective_count:.0f}, which "
            "gives rough estimates and intervals. Make more."
        )


def _unused_weight_warnings(table: pd.DataFrame, columns: Mapping[str, str]) -> Iterator[str]:
    similar = [name for name in map(str, table) if words_in_name(name)[-2:] == ["log", "weight"]]
    if similar and similar[0] not in columns.values():
        yield f"{similar[0]} is not used. If it weights the draws, call it .log_weight."


def _divergence_warnings(table: pd.DataFrame) -> Iterator[str]:
    if "divergent__" not in table:
        return
    count = np.nansum(numeric_column(table, "divergent__"))
    if count:
        yield (
            f"{count:.0f} of the draws are divergent, so they may not represent the posterior. Fit "
            "that model again, with a higher adapt_delta."
        )


# Parameters in the formulas of a mean, a variance or a covariance


def formula_parameters(variation: SpatialVariation | None) -> list[str]:
    """Name the parameters that a variation needs."""
    if variation:
        return list(variation.parameters)
    return []


@attrs.frozen(eq=False)
class VariationFormulas:
    """The parts of a variation whose moments are formulas of parameters.

    Attributes:
        parts: Those parts, with no values put in.
        values: The estimates of their parameters.
        with_errors: Those of the parameters that have a standard error.
    """

    parts: Sequence[SpatialVariation] = ()
    values: Values = attrs.field(factory=dict)
    with_errors: Mapping[str, Parameter] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        variation: SpatialVariation,
        stated: Mapping[str, Any],
        draws: pd.DataFrame | None,
        swept: Values,
    ) -> VariationFormulas:
        """Find each parameter's value: from the sweep, or else the draws, or else as stated."""
        names = formula_parameters(variation)
        settings = {name: stated[name] for name in names if name in stated}
        if draws is not None and _columns_for(draws, names, taken=()):
            settings |= Posterior.of(draws, names, taken=()).means
        settings |= {name: swept[name] for name in names if name in swept}

        # A model reads each form that a parameter can be written in, so one is made to hold them.
        holder = FormulaModel(" + ".join(names)).with_parameters(settings)
        for name in names:
            if name not in holder.values:
                raise InputError(
                    f"A mean, variance or covariance is a formula of {name}, which needs one "
                    "value. Give it in parameters, or as a column of draws."
                )
        values = {}
        for name, value in holder.values.items():
            values[name] = as_swept_array(name, value) if np.ndim(value) else value
        parts = [part for part in variation.independent_parts() if part.parameters]
        parameters = holder.parameters.items()
        with_errors = {name: parameter for name, parameter in parameters if parameter.se}
        return cls(parts, values, with_errors)

    def redrawn(self, part: SpatialVariation, draws: Values) -> SpatialVariation:
        """Work out one part again at some draws of the parameters, if it depends on them."""
        for formula in self.parts:
            if formula.names == part.names:
                return adapted_to_arrays(formula.with_parameters({**self.values, **draws}))
        return part


# Parameters with indices


def with_ordinary_names(study: Study) -> Study:
    """Expand lists and tables of values, and rename Stan's columns, if the model has indices."""
    model = study.model
    indexing = model.indexing if model else None
    from_tables = [name for name, value in study.parameters.items() if is_from_table(value)]
    require_known("indexed parameter", from_tables, indexing.subscripts if indexing else ())
    if model is None or indexing is None:
        return study

    values = dict(study.parameters)
    for name in from_tables:
        values[name] = _read_indexed_parameter(name, values[name], indexing)
    draws = study.draws
    notes: list[str] = []
    if draws is not None:
        draws, notes = _with_element_names(draws, indexing)
    parameters = indexing.by_element(values, model.inputs)
    return attrs.evolve(study, parameters=parameters, draws=draws, notes=[*study.notes, *notes])


def _read_indexed_parameter(base: str, keys: Mapping[str, Any], indexing: Indexing) -> Any:
    """Read one row for each element. Returns values by label, as deep as there are subscripts."""
    table = as_table(keys["data"])
    letters = _letters_among(keys, base, indexing)
    numbers = {"value": numeric_column(table, keys["column"])}
    if "se" in keys:
        numbers["se"] = numeric_column(table, keys["se"])

    coded_columns = [label_codes(table, keys[letter]) for letter in letters]
    is_complete = ~np.isnan(list(numbers.values())).any(axis=0)
    rows_by_labels: dict[tuple[str, ...], list[int]] = {}
    for row in np.flatnonzero(is_complete):
        labels = tuple(
            texts[codes[row]] if codes[row] >= 0 else "" for codes, texts in coded_columns
        )
        rows_by_labels.setdefault(labels, []).append(int(row))

    def values_under(labels: tuple[str, ...]) -> Any:
        """Return all the elements whose subscripts begin with these labels."""
        if len(labels) < len(letters):
            next_axis = indexing.axes(base)[len(labels)]
            return {label: values_under((*labels, label)) for label in next_axis}
        rows = rows_by_labels.get(labels, [])
        if len(rows) != 1:
            problem = f"{format_rows(table.index[rows])} all give" if rows else "no row gives"
            raise InputError(
                f"{table_name(table)}: {problem} the {keys['column']} of {', '.join(labels)}, for "
                f"{indexing.index.name(base, labels)}. It needs exactly one."
            )
        return {key: float(values[rows[0]]) for key, values in numbers.items()}

    return values_under(())


def _letters_among(keys: Mapping[str, Any], base: str, indexing: Indexing) -> Sequence[str]:
    """Return the keys that are the parameter's subscripts, in the order that the model has them."""
    uses = indexing.subscripts[base]
    letters: Sequence[str] = [key for key in keys if key not in ("data", "column", "se")]
    for subscripts in uses:
        if sorted(subscripts) == sorted(letters):
            letters = subscripts
            break
    axes = [indexing.index.labels.get(letter) for letter in letters]
    if "column" not in keys or axes != indexing.axes(base):
        example = ", ".join(f'{letter} = "COLUMN"' for letter in uses[0])
        raise InputError(
            f"To take {base} from a table, write "
            f'{{ data = "TABLE", column = "COLUMN", {example} }}.'
        )
    return letters


def _with_element_names(draws: pd.DataFrame, indexing: Indexing) -> tuple[pd.DataFrame, list[str]]:
    """Rename the columns of draws after the model's elements. Also returns any warnings.

    Stan numbers an array's elements from 1, as a[1,2] or a.1.2, in the labels' order. Labels that
    are those same numbers in another order could be read either way. They are taken as labels only
    if the columns come in that order.
    """
    finder = _ElementColumns.of(draws, indexing)
    new_names = {}
    notes = []
    for base in indexing.subscripts:
        axes = indexing.axes(base)
        elements = list(product(*axes))
        positions = product(*(range(1, len(axis) + 1) for axis in axes))
        by_label = [finder.find(base, labels) for labels in elements]
        by_position = [finder.find(base, position) for position in positions]
        is_ambiguous = by_position != by_label and None not in (*by_position, *by_label)
        if is_ambiguous:
            in_table_order = [column for column in draws if column in by_label]
            is_numbered = in_table_order != by_label
        else:
            is_numbered = by_position.count(None) < by_label.count(None)

        is_from_stan = "lp__" in draws
        if is_ambiguous and is_numbered and not is_from_stan:
            notes.append(
                f"{by_position[0]} in {table_name(draws)} is taken as the first element of "
                f"{base}, which has the label {', '.join(elements[0])}, since Stan counts so. "
                "If the numbers are labels, list the index's labels in rising order."
            )
        if is_numbered:
            finder.require_no_further_element(base, axes)
        columns = by_position if is_numbered else by_label
        for labels, column in zip(elements, columns, strict=True):
            if column:
                new_names[column] = indexing.index.name(base, labels)
    return draws.rename(columns=new_names), notes


@attrs.frozen(eq=False)
class _ElementColumns:
    """Finds the column of a table of draws that holds one element of an indexed parameter."""

    table_name: str
    bases: Collection[str]
    by_name: Mapping[str, Any]
    by_lower_case_name: Mapping[str, Any]

    @classmethod
    def of(cls, draws: pd.DataFrame, indexing: Indexing) -> _ElementColumns:
        by_name = {str(column).replace(", ", ",").removesuffix("."): column for column in draws}
        by_lower_case_name = {name.casefold(): column for name, column in by_name.items()}
        return cls(table_name(draws), indexing.subscripts, by_name, by_lower_case_name)

    def find(self, base: str, subscripts: Sequence[Any]) -> Any:
        """Return the column, or None. Case may differ, unless it tells two parameters apart."""
        texts = [str(subscript) for subscript in subscripts]
        namesakes = [other for other in self.bases if other.casefold() == base.casefold()]
        for name in (f"{base}[{','.join(texts)}]", ".".join([base, *texts])):
            if name in self.by_name:
                return self.by_name[name]
            if len(namesakes) == 1 and name.casefold() in self.by_lower_case_name:
                return self.by_lower_case_name[name.casefold()]
        return None

    def require_no_further_element(self, base: str, axes: Sequence[Sequence[str]]) -> None:
        """Raise InputError if the numbered columns go on past the last label of any axis."""
        for axis_number, labels in enumerate(axes):
            position = [1] * len(axes)
            position[axis_number] = len(labels) + 1
            extra = self.find(base, position)
            if extra:
                raise InputError(
                    f"{self.table_name} has {extra}, but that index has only {len(labels)} labels. "
                    "List them all, in the order that Stan was given them."
                )
