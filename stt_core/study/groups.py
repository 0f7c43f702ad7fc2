"""The same work for each year, species or treatment, as one result with the differences.

With ``by``, the runner begins with ``Groups.of``, which finds the groups in the study's tables.
Each group is then a study of its own, on its own rows. At the end, ``Groups.join`` stacks their
results, and takes the differences between them draw by draw.

The last functions do the same for a step that stands alone, and feeds no question.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.averaging.sweeps import free_dimension_name
from stt_core.checks import Check
from stt_core.columns.arrays import label_codes
from stt_core.columns.filtering import filter_rows, meets_conditions
from stt_core.columns.lookup import find_column, require_column, split_column_list
from stt_core.columns.provenance import provenance_of, table_name
from stt_core.columns.usable_rows import select_columns
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.layouts import layout_of
from stt_core.models.formula import FormulaModel
from stt_core.numerics.bootstrap import plotting_positions
from stt_core.numerics.progress import progress_bar
from stt_core.quantities import BOUNDS
from stt_core.result import (
    add_warnings,
    check_attributes,
    to_json,
    warnings_of,
    with_inputs,
)
from stt_core.study.draws import BEST, Answer, Draws, with_differences
from stt_core.study.estimates import Estimates
from stt_core.study.grid import stack_results
from stt_core.study.intervals import answer_with_intervals
from stt_core.study.parameters import ExternalParameters
from stt_core.study.sampler import BLOWN_UP
from stt_core.study.specification import USUAL_DRAWS, Averaging, Study
from stt_core.study.statistics import ask_moments
from stt_core.study.steps import FittedStep, Step

Input = TypeVar("Input")
Output = TypeVar("Output")

Combination: TypeAlias = tuple[str, ...]
"""A label in each of some columns."""

MOST_GROUPS = 200


@attrs.define(eq=False)
class Groups:
    """The combinations of labels in some columns, and what has gone wrong with any so far.

    Attributes:
        columns: The columns of ``by``, as the tables spell them.
        labels: Each group's name, such as ``2016/DM``, and its label in each column.
        notes: Warnings about rows that are in no group.
        failed: Why each group that has been left out could not be analysed.
    """

    columns: list[str]
    labels: dict[str, Combination]
    notes: list[str]
    failed: dict[str, str] = attrs.field(factory=dict)

    @classmethod
    def of(cls, study: Study) -> Groups:
        """Find the labels in every table that has any of the columns. Any other is shared."""
        tables = study.tables()
        columns = _find_columns(tables, study.averaging.by)
        notes: list[str] = []
        seen_by_columns: dict[tuple[str, ...], set[Combination]] = {}
        for table in tables:
            present = tuple(name for name in columns if find_column(table, name))
            if not present:
                continue
            labelled_rows = select_columns(table, {}, present)
            labels_by_column = []
            for name in present:
                _, texts = label_codes(table, name)
                labels_by_column.append(np.array(texts, object)[labelled_rows.labels[name]])
            seen_by_columns.setdefault(present, set()).update(zip(*labels_by_column, strict=True))
            notes += labelled_rows.notes

        combinations = _merge_combinations(seen_by_columns, columns)
        if len(combinations) > MOST_GROUPS:
            raise InputError(
                f"{'/'.join(columns)} has {len(combinations)} values, and by takes up to "
                f"{MOST_GROUPS}. Choose some with where."
            )
        labels = {"/".join(combination): combination for combination in combinations}
        if len(labels) < len(combinations):
            raise InputError("With several columns in by, labels that hold a / must be renamed.")
        return cls(columns, labels, notes)

    @property
    def name(self) -> str:
        """What messages call the columns."""
        return "/".join(self.columns)

    @property
    def dimension(self) -> str:
        """The one dimension along which the groups are stacked."""
        return _dimension_for(self.name)

    def is_split(self, table: pd.DataFrame) -> bool:
        """Say whether groups have their own rows of this table."""
        return any(find_column(table, name) is not None for name in self.columns)

    def map_studies(self, work: Callable[[Study], Output], study: Study) -> dict[str, Output]:
        """Do the work on each group's own study. Defaults are worked out once, from all rows."""
        steps = []
        for step in study.steps:
            estimator = step.estimator.with_defaults(step.rows().table)
            steps.append(attrs.evolve(step, estimator=estimator))
        study = attrs.evolve(study, steps=steps)
        return self.map(lambda combination: work(self._study_of(study, combination)), self.labels)

    def map(
        self, work: Callable[[Input], Output], by_group: Mapping[str, Input]
    ) -> dict[str, Output]:
        """Do the work for each group. One that fails is noted, and the rest stand."""
        outputs = {}
        with warnings.catch_warnings(), progress_bar("Groups", len(by_group)) as advance:
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            for label, value in by_group.items():
                try:
                    outputs[label] = work(value)
                except InputError as error:
                    self.failed[label] = str(error)
                advance()
        if not outputs:
            label, reason = next(iter(self.failed.items()))
            raise InputError(f"No group could be analysed. For {self.name} {label}: {reason}")
        return outputs

    def _study_of(self, study: Study, combination: Combination) -> Study:
        """Return the study that ``where`` would make of one group."""

        def select_rows(table: pd.DataFrame) -> pd.DataFrame:
            where = {}
            for name, label in zip(self.columns, combination, strict=True):
                if find_column(table, name) is not None:
                    where[name] = label
            if not meets_conditions(table, where).any():
                raise InputError(f"{table_name(table)} has no rows for it.")
            return filter_rows(table, where)

        return study.map_tables(select_rows)

    def join(
        self, answers: Mapping[str, Answer], averaging: Averaging, shared: Collection[str] = ()
    ) -> xr.Dataset:
        """Stack the groups' answers to one question, with the differences in their headlines.

        ``shared`` are the rival candidates that come from fits which all the groups share.
        """
        results = {label: answer.result for label, answer in answers.items()}
        result = self._with_group_records(self._stack(results), results)
        if all(answer.draws for answer in answers.values()):
            for name in layout_of(result).headlines:
                if name in result and all(name in answer.draws for answer in answers.values()):
                    draws = self._stack_draws(answers, result[name])
                    dims = [self.dimension]
                    result = with_differences(result, name, dims, draws, averaging, shared)
        if len(self.columns) > 1:
            return self._with_a_dimension_per_column(result, list(answers))
        return result

    def _stack(self, results: Mapping[str, xr.Dataset]) -> xr.Dataset:
        """Stack the results along the one dimension for groups."""
        dimension = self.dimension
        placed = []
        for position, result in enumerate(results.values()):
            unlabelled = [dim for dim in result.sizes if dim not in result.coords]
            result = result.assign_coords({dim: np.arange(result.sizes[dim]) for dim in unlabelled})
            if dimension in result.variables:
                raise InputError(f"Results use the name {dimension!r}. Rename that column.")
            placed.append(({dimension: position}, result))
        stacked = stack_results(placed, {dimension: len(placed)})
        return stacked.assign_coords({dimension: _as_numbers_if_possible(list(results))})

    def _stack_draws(self, answers: Mapping[str, Answer], stacked: xr.DataArray) -> Draws:
        """Stack the groups' draws of one variable, with the labels that it has once stacked."""
        name = str(stacked.name)
        template = stacked.isel({self.dimension: 0})
        by_group = []
        for answer in answers.values():
            by_group.append(answer.draws[name].aligned(answer.result[name], template))
        return Draws.of_groups(by_group)

    def _with_group_records(
        self, stacked: xr.Dataset, results: Mapping[str, xr.Dataset]
    ) -> xr.Dataset:
        """Keep each group's own record, and say which groups each warning is about."""
        notes = self._group_warnings(results)
        records = {label: _record_of_group(result) for label, result in results.items()}
        first_result = next(iter(results.values()))
        stacked.attrs = {**first_result.attrs, **check_attributes([]), "groups": to_json(records)}
        stacked.attrs.pop("curves", None)
        stacked = with_inputs(stacked, by=self.dimension, failed_groups=self.failed)
        return add_warnings(stacked, [*notes, *self.notes])

    def _group_warnings(self, results: Mapping[str, xr.Dataset]) -> list[str]:
        """List the groups that failed, and then each warning, with its groups unless it has all."""
        notes = []
        for label, reason in self.failed.items():
            notes.append(f"{self.name} {label} is left out. {reason}")
        labels_by_warning: dict[Check, list[str]] = {}
        for label, result in results.items():
            for warning in warnings_of(result):
                labels_by_warning.setdefault(warning, []).append(label)
        for warning, labels in labels_by_warning.items():
            if len(labels) == len(results):
                notes.append(warning)
            else:
                notes.append(warning.reworded(f"For {self.name} {', '.join(labels)}: {warning}"))
        return notes

    def _with_a_dimension_per_column(self, result: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
        """Give each column its own dimension. A combination that is no group is left empty."""
        dims = [_dimension_for(column) for column in self.columns]
        for dim in dims:
            if dim in result.variables or dims.count(dim) > 1:
                raise InputError(f"Results use the name {dim!r}. Rename that column.")
        combinations = [self.labels[name] for name in names]
        axes = [_sort_labels(set(labels)) for labels in zip(*combinations, strict=True)]

        # Each cell has its group's position in the stack, or else that of an empty last entry.
        no_group = -1
        positions = np.full([len(axis) for axis in axes], no_group)
        for position, combination in enumerate(combinations):
            cell = tuple(axis.index(label) for axis, label in zip(axes, combination, strict=True))
            positions[cell] = position

        false_flags = {name: False for name in result if result[name].dtype == bool}
        for prefix in ("", "other_"):  # Differences have a second dimension of groups.
            old_dim = prefix + self.dimension
            if old_dim not in result.dims:
                continue
            new_dims = [prefix + dim for dim in dims]
            numbers = range(len(names))
            result = result.assign_coords({old_dim: numbers})
            result = result.reindex({old_dim: [*numbers, no_group]}, fill_value=false_flags)
            result = result.isel({old_dim: xr.Variable(new_dims, positions)}).drop_vars(old_dim)
            labels = [_as_numbers_if_possible(axis) for axis in axes]
            result = result.assign_coords(dict(zip(new_dims, labels, strict=True)))
        return with_inputs(result, by=dims)


def run_each_group(study: Study, work: Callable[[Study], xr.Dataset]) -> xr.Dataset:
    """Do some work on each group's own study, and stack the results.

    Args:
        study: A study whose ``averaging`` has ``by``.
        work: Gives the result for one group, from a study that has only that group's rows.

    Returns:
        The results, with a dimension for each column of ``by``. A group for which ``work`` raises
        ``InputError`` is left out, with a warning.
    """
    groups = Groups.of(study)
    results = groups.map_studies(work, study)
    answers = {label: Answer(result) for label, result in results.items()}
    return groups.join(answers, study.averaging)


def _find_columns(tables: Sequence[pd.DataFrame], by: Sequence[str] | None) -> list[str]:
    """Return the columns of ``by``, each as it is spelled in the first table that has it."""
    if not tables:
        raise InputError("by needs a table that has that column.")
    # A name such as a/b is one column if any table has it, and else two.
    readings = [split_column_list(table, by) for table in tables]
    columns = []
    for name in min(readings, key=len):
        spelling_table = tables[0]
        for table in tables:
            if find_column(table, name):
                spelling_table = table
                break
        columns.append(str(require_column(spelling_table, name)))
    if len(set(columns)) < len(columns):
        raise InputError("by names a column twice. Name each once.")
    return columns


def _merge_combinations(
    seen_by_columns: Mapping[tuple[str, ...], set[Combination]], columns: Sequence[str]
) -> list[Combination]:
    """Put together, and sort, the labels of tables that have different ones of the columns."""
    merged = pd.DataFrame(index=[0])
    for present in sorted(seen_by_columns, key=len, reverse=True):
        if set(present) <= set(merged.columns):
            continue
        seen = pd.DataFrame(list(seen_by_columns[present]), columns=list(present))
        how: Any = "inner" if set(present) & set(merged.columns) else "cross"
        merged = merged.merge(seen, how=how)
    if merged.empty:
        raise InputError(f"The tables have no {'/'.join(columns)} in common. Check their labels.")
    for name in columns:
        merged[name] = pd.Categorical(merged[name], _sort_labels(set(merged[name])))
    ordered = merged[list(columns)].sort_values(list(columns))
    return list(ordered.itertuples(index=False, name=None))


def _record_of_group(result: xr.Dataset) -> dict[str, Any]:
    """Return what is needed to take one group's result out of the stack again."""
    names = [name for name in ("model", "inputs", "curves") if name in result.attrs]
    text_dims = [dim for dim in result.dims if result[dim].dtype.kind == "U"]
    return {
        "attrs": {name: result.attrs[name] for name in names},
        "variables": list(result.data_vars),
        "labels": {dim: result[dim].values.tolist() for dim in text_dims},
        "sizes": dict(result.sizes),
    }


def _dimension_for(column: str) -> str:
    """Name a dimension after a column, as far as netCDF and tables allow."""
    name = free_dimension_name(re.sub(r"[/\x00-\x1f]", "_", column))
    return f"{name}_value" if name in BOUNDS else name


def _sort_labels(labels: Collection[str]) -> list[str]:
    """Sort labels as numbers if they all are, and else as text."""
    as_text = sorted(labels)
    is_numeric = pd.to_numeric(pd.Series(list(labels)), errors="coerce").notna().all()
    if is_numeric:
        return sorted(as_text, key=float)
    return as_text


def _as_numbers_if_possible(labels: Sequence[str]) -> Any:
    """Turn labels that are all numbers into numbers, if that loses nothing."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy()
    written_again = [f"{number:.15g}" for number in numbers]
    if written_again == list(labels) and "nan" not in labels:
        return numbers
    return np.array(labels, dtype=str)


# A step that stands alone


class GroupEstimates(NamedTuple):
    """The groups' results as one, what they are groups of, and each one's draws by variable."""

    result: xr.Dataset
    by: str
    draws: Mapping[str, Mapping[str, Draws]]


def estimate_alone(step: Step, averaging: Averaging) -> xr.Dataset:
    """Run a step that feeds no question.

    Args:
        step: The estimator and its table.
        averaging: It has any groups, and the seed. Its ``level`` must be that of any intervals
            which the estimator gives itself.

    Returns:
        The step's result. With groups, it has intervals on their differences.
    """
    if averaging.by:
        return estimate_groups(step, averaging).result
    table = step.rows().table if step.where or step.units else step.table
    return with_reshaping(step.estimator.estimate(table), [table])


def estimate_groups(step: Step, averaging: Averaging) -> GroupEstimates:
    """Run a step on each group's rows.

    Args:
        step: The estimator and its table.
        averaging: As for ``estimate_alone``. It must have ``by``.

    Returns:
        The stacked ``result``; the columns' name, ``by``; and the ``draws``, by group and then by
        variable.
    """
    study = Study(steps=[step], averaging=averaging)
    groups = Groups.of(study)
    answers = groups.map_studies(_estimate_with_draws, study)
    result = with_reshaping(groups.join(answers, averaging), [step.table])
    draws = {label: answer.draws for label, answer in answers.items()}
    return GroupEstimates(result, groups.name, draws)


def with_reshaping(result: xr.Dataset, tables: Sequence[pd.DataFrame]) -> xr.Dataset:
    """Record what was done to a result's tables as they were read."""
    lines: list[str] = []
    for table in tables:
        lines += provenance_of(table).reshaping
    if lines:
        return with_inputs(result, reshaping=list(dict.fromkeys(lines)))
    return result


def _estimate_with_draws(study: Study) -> Answer:
    """Run one group's only step, with draws of its parameters or of its spatial moments."""
    (step,) = study.steps
    rows = step.rows()
    finding = step.estimator.find(rows.table, None)
    if finding.numbers is None and not layout_of(finding.result).finding:
        return Answer(finding.result)  # It has nothing to draw.
    fitted = FittedStep.of(step, finding, model=None, table=0, rows=rows)
    if fitted.variation is None:
        return _fit_with_draws(fitted, study.averaging)

    estimates = Estimates(
        study=study,
        model=FormulaModel("0"),  # The moments need none.
        variation=fitted.variation,
        parts=(0,),
        steps=(fitted,),
        outside=ExternalParameters(),
    )
    moments = ask_moments(finding.result, estimates.scenario())
    count = study.averaging.intervals or USUAL_DRAWS
    (answer,) = answer_with_intervals(estimates, [moments], count)
    return answer


def _fit_with_draws(fitted: FittedStep, averaging: Averaging) -> Answer:
    """Make draws that have each parameter's own interval, with each half of it taken as normal."""
    from scipy.special import ndtri

    result = fitted.finding.result
    if "estimate_interval" not in result:
        return Answer(result)
    estimate = result.estimate.values
    ends = np.moveaxis(result.estimate_interval.values, -1, 0)
    lower_arm, upper_arm = np.minimum(np.abs(ends - estimate), BLOWN_UP)

    generator = np.random.default_rng([averaging.seed, *sorted(fitted.selection)])
    normal_scores = generator.permutation(ndtri(plotting_positions(USUAL_DRAWS)))
    normal_scores = normal_scores.reshape((-1,) + (1,) * estimate.ndim)
    # Scaled so that the ends of the interval lie at -1 and 1.
    scores = normal_scores / ndtri((1 + averaging.level) / 2)
    values = estimate + scores * np.where(scores < 0, lower_arm, upper_arm)
    draws = Draws(values[np.newaxis], [BEST], np.arange(USUAL_DRAWS))
    return Answer(result, {"estimate": draws})
