"""The same work for each year, species or treatment, as one result with the differences."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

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
    with_record,
)
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates
from stt_core.study.intervals import Answer, answer_with_intervals
from stt_core.study.parameters import OutsideParameters
from stt_core.study.specification import USUAL_DRAWS, Averaging, Study
from stt_core.study.stacking import stacked, with_differences
from stt_core.study.statistics import ask_moments
from stt_core.study.steps import FittedStep, Step

T = TypeVar("T")
U = TypeVar("U")

MOST_GROUPS = 200


@attrs.define(eq=False)
class Groups:
    """The combinations of labels in some columns, and what has gone wrong with any so far.

    ``labels`` has each group's name, such as ``2016/DM``, and its label in each column.
    """

    columns: list[str]
    labels: dict[str, tuple[str, ...]]
    notes: list[str]
    failed: dict[str, str] = attrs.field(factory=dict)

    @classmethod
    def of(cls, study: Study) -> Groups:
        """Find the labels in every table that has any of the columns. Any other is shared."""
        tables = study.tables()
        if not tables:
            raise InputError("by needs a table that has that column.")
        lists = (split_column_list(table, study.averaging.by) for table in tables)
        columns = [
            str(require_column(next((t for t in tables if find_column(t, name)), tables[0]), name))
            for name in min(lists, key=len)
        ]
        if len(set(columns)) < len(columns):
            raise InputError("by names a column twice. Name each once.")
        notes = list[str]()
        found = dict[tuple[str, ...], set[tuple[str, ...]]]()
        for table in tables:
            own = tuple(name for name in columns if find_column(table, name))
            if own:
                data = select_columns(table, {}, own)
                texts = (np.array(label_codes(table, n)[1], object)[data.labels[n]] for n in own)
                found.setdefault(own, set()).update(zip(*texts, strict=True))
                notes += data.notes
        combinations = _combinations(found, columns)
        labels = {"/".join(one): one for one in combinations[: MOST_GROUPS + 1]}
        if len(combinations) > MOST_GROUPS:
            raise InputError(
                f"{'/'.join(columns)} has {len(combinations)} values, and by takes up to "
                f"{MOST_GROUPS}. Choose some with where."
            )
        if len(labels) < len(combinations):
            raise InputError("With several columns in by, labels that hold a / must be renamed.")
        return cls(columns, labels, notes)

    @property
    def name(self) -> str:
        """What messages call the columns."""
        return "/".join(self.columns)

    def is_split(self, table: pd.DataFrame) -> bool:
        """Say whether groups have their own rows of this table."""
        return any(find_column(table, name) is not None for name in self.columns)

    def study_of(self, study: Study, label: str) -> Study:
        """Give the study that ``where`` would make of one group."""

        def own_rows(table: pd.DataFrame) -> pd.DataFrame:
            each = zip(self.columns, self.labels[label], strict=True)
            where = {name: one for name, one in each if find_column(table, name) is not None}
            if not meets_conditions(table, where).any():
                raise InputError(f"{table_name(table)} has no rows for it.")
            return filter_rows(table, where)

        return study.map_tables(own_rows)

    def each(self, work: Callable[[Study], U], study: Study) -> dict[str, U]:
        """Do the work on each group's own study. Defaults are worked out once, from all rows."""
        steps = [
            attrs.evolve(step, estimator=step.estimator.with_defaults(step.rows()[0]))
            for step in study.steps
        ]
        study = attrs.evolve(study, steps=steps)
        labels = {label: label for label in self.labels}
        return self.map(lambda label: work(self.study_of(study, label)), labels)

    def map(self, work: Callable[[T], U], given: Mapping[str, T]) -> dict[str, U]:
        """Do the work for each group. One that fails is noted, and the rest stand."""
        done = {}
        with warnings.catch_warnings(), progress_bar("Groups", len(given)) as advance:
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            for label, value in given.items():
                try:
                    done[label] = work(value)
                except InputError as error:
                    self.failed[label] = str(error)
                advance()
        if not done:
            label, reason = next(iter(self.failed.items()))
            raise InputError(f"No group could be analysed. For {self.name} {label}: {reason}")
        return done

    def joined(
        self, answers: Mapping[str, Answer], averaging: Averaging, shared: Collection[str] = ()
    ) -> xr.Dataset:
        """Stack one part's results, with the differences between the groups' main answers.

        ``shared`` are the rival candidates that come from fits which all the groups share.
        """
        result = self._stacked({label: one.result for label, one in answers.items()})
        has_draws = all(answer.draws for answer in answers.values())
        if has_draws:
            for name in layout_of(result).headlines:
                if name in result and all(name in one.draws for one in answers.values()):
                    like = result[name].isel({self.dimension: 0})
                    each = [
                        one.draws[name].aligned(one.result[name], like) for one in answers.values()
                    ]
                    draws = Draws.of_groups(each)
                    dims = [self.dimension]
                    result = with_differences(result, name, dims, draws, averaging, shared)
        if len(self.columns) > 1:
            return self._unstacked(result, list(answers))
        return result

    @property
    def dimension(self) -> str:
        """The one dimension along which the groups are stacked."""
        return _dimension_for(self.name)

    def _unstacked(self, result: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
        """Give each column its own dimension. A combination that is no group is left empty."""
        dims = list(map(_dimension_for, self.columns))
        taken = [dim for dim in dims if dim in result.variables or dims.count(dim) > 1]
        if taken:
            raise InputError(f"Results use the name {taken[0]!r}. Rename that column.")
        own = [self.labels[name] for name in names]
        labels = [_in_order({one[at] for one in own}) for at in range(len(dims))]
        places = np.full(list(map(len, labels)), -1)
        for at, one in enumerate(own):
            places[tuple(map(list.index, labels, one))] = at
        flags = {name: False for name in result if result[name].dtype == bool}
        for prefix in ("", "other_"):
            old = prefix + self.dimension
            if old in result.dims:
                new = [prefix + dim for dim in dims]
                result = result.assign_coords({old: range(len(names))})
                result = result.reindex({old: [*range(len(names)), -1]}, fill_value=flags)
                result = result.isel({old: xr.Variable(new, places)}).drop_vars(old)
                result = result.assign_coords(dict(zip(new, map(_typed, labels), strict=True)))
        return with_inputs(result, by=dims)

    def _stacked(self, results: Mapping[str, xr.Dataset]) -> xr.Dataset:
        parts = [
            one.assign_coords(
                {d: np.arange(n) for d, n in one.sizes.items() if d not in one.coords}
            )
            for one in results.values()
        ]
        dimension = self.dimension
        if any(dimension in part.variables for part in parts):
            raise InputError(f"Results use the name {dimension!r}. Rename that column.")
        placed = [({dimension: at}, part) for at, part in enumerate(parts)]
        result = stacked(placed, {dimension: len(parts)})
        result = result.assign_coords({dimension: _typed(list(results))})
        return self._recorded(result, results)

    def _recorded(self, result: xr.Dataset, results: Mapping[str, xr.Dataset]) -> xr.Dataset:
        """Keep each group's own record, and say which groups each warning is about."""
        about: dict[Check, list[str]] = {}
        for label, one in results.items():
            for warning in warnings_of(one):
                about.setdefault(warning, []).append(label)
        notes = [f"{self.name} {k} is left out. {reason}" for k, reason in self.failed.items()]
        notes += [
            text
            if len(labels) == len(results)
            else text.reworded(f"For {self.name} {', '.join(labels)}: {text}")
            for text, labels in about.items()
        ]
        records = {
            label: {
                "attrs": {k: one.attrs[k] for k in ("model", "inputs", "curves") if k in one.attrs},
                "variables": list(one.data_vars),
                "labels": {d: one[d].values.tolist() for d in one.dims if one[d].dtype.kind == "U"},
                "sizes": dict(one.sizes),
            }
            for label, one in results.items()
        }
        result.attrs = {
            **next(iter(results.values())).attrs,
            **check_attributes([]),
            "groups": to_json(records),
        }
        result.attrs.pop("curves", None)
        result = with_inputs(result, by=self.dimension, failed_groups=self.failed)
        return add_warnings(result, [*notes, *self.notes])


def _dimension_for(column: str) -> str:
    """Name a dimension after a column, as far as netCDF and tables allow."""
    name = free_dimension_name(re.sub(r"[/\x00-\x1f]", "_", column))
    return f"{name}_value" if name in BOUNDS else name


def _in_order(labels: Collection[str]) -> list[str]:
    is_numeric = pd.to_numeric(pd.Series(list(labels)), errors="coerce").notna().all()
    return sorted(sorted(labels), key=float if is_numeric else None)


def _combinations(
    found: Mapping[tuple[str, ...], set[tuple[str, ...]]], columns: Sequence[str]
) -> list[tuple[str, ...]]:
    """Put together the labels that are found in tables with different ones of the columns."""
    every = pd.DataFrame(index=[0])
    for own in sorted(found, key=len, reverse=True):
        if not set(own) <= set(every):
            how: Any = "inner" if set(own) & set(every) else "cross"
            every = every.merge(pd.DataFrame(list(found[own]), columns=list(own)), how=how)
    if every.empty:
        raise InputError(f"The tables have no {'/'.join(columns)} in common. Check their labels.")
    for name in columns:
        every[name] = pd.Categorical(every[name], _in_order(set(every[name])))
    return list(every[list(columns)].sort_values(list(columns)).itertuples(index=False, name=None))


def _typed(labels: Sequence[str]) -> Any:
    """Labels that are all numbers become numbers, if that loses nothing."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy()
    is_faithful = [f"{number:.15g}" for number in numbers] == list(labels) and "nan" not in labels
    if is_faithful:
        return numbers
    return np.array(labels, dtype=str)


def estimate_alone(step: Step, averaging: Averaging) -> xr.Dataset:
    """Give the step's result. With groups, it has intervals on their differences.

    ``averaging.level`` must be that of any intervals which the estimator gives itself.
    """
    if averaging.by:
        return estimate_groups(step, averaging).result
    table = step.rows()[0] if step.where or step.units else step.table
    return with_reshaping(step.estimator.estimate(table), [table])


class GroupEstimates(NamedTuple):
    """The groups' results as one, what they are groups of, and each one's draws by variable."""

    result: xr.Dataset
    by: str
    draws: Mapping[str, Mapping[str, Draws]]


def estimate_groups(step: Step, averaging: Averaging) -> GroupEstimates:
    """Run the step on each group's rows."""
    study = Study(steps=[step], averaging=averaging)
    groups = Groups.of(study)
    answers = groups.each(_with_draws, study)
    result = with_reshaping(groups.joined(answers, averaging), [step.table])
    return GroupEstimates(result, groups.name, {k: answer.draws for k, answer in answers.items()})


def run_each_group(study: Study, work: Callable[[Study], xr.Dataset]) -> xr.Dataset:
    """Do some work on each group's own study, and stack the results."""
    groups = Groups.of(study)
    return groups.joined(groups.each(lambda own: Answer(work(own)), study), study.averaging)


def with_reshaping(result: xr.Dataset, tables: Sequence[pd.DataFrame]) -> xr.Dataset:
    """Record what was done to a result's tables as they were read."""
    done = dict.fromkeys(line for table in tables for line in provenance_of(table).reshaping)
    if done:
        return with_inputs(result, reshaping=list(done))
    return result


def _with_draws(study: Study) -> Answer:
    (step,) = study.steps
    rows, positions = step.rows()
    finding = step.estimator.find(rows, None)
    if finding.numbers is None and not layout_of(finding.result).finding:
        return Answer(finding.result)
    fitted = FittedStep.of(step, finding, None, 0, (rows, positions))
    if fitted.variation is None:
        return _of_fit(fitted, study.averaging)
    model = FormulaModel("0")
    estimates = Estimates(study, model, fitted.variation, (0,), (fitted,), OutsideParameters())
    moments = ask_moments(finding.result, estimates.scenario())
    return answer_with_intervals(estimates, [moments], study.averaging.intervals or USUAL_DRAWS)[0]


def _of_fit(fitted: FittedStep, averaging: Averaging) -> Answer:
    """Make draws that have each parameter's own interval, with each half of it taken as normal."""
    from scipy.special import ndtri

    result = fitted.finding.result
    if "estimate_interval" not in result:
        return Answer(result)
    value = result.estimate.values
    count = USUAL_DRAWS
    arms = np.abs(np.moveaxis(result.estimate_interval.values, -1, 0) - value)
    generator = np.random.default_rng([averaging.seed, *sorted(fitted.selection)])
    scores = generator.permutation(ndtri(plotting_positions(count)))
    scores = scores.reshape(-1, *[1] * value.ndim) / ndtri((1 + averaging.level) / 2)
    draws = value + scores * np.where(scores < 0, *np.minimum(arms, 1e300))
    return Answer(result, {"estimate": Draws(draws[None], [""], np.arange(count))})


def moment_draws(estimates: Estimates, count: int) -> Mapping[str, Draws]:
    """Draw the spatial means and variances, with the parameters held at their estimates."""
    first = estimates.at(dict.fromkeys(estimates.grid.dims, 0))  # No survey depends on a sweep.
    estimates = attrs.evolve(first, part_of=None)
    steps = [
        attrs.evolve(fitted, step=attrs.evolve(fitted.step, known=True))
        if fitted.is_fit
        else fitted
        for fitted in estimates.steps
    ]
    # A study that is given its model has no rival curves.
    study = attrs.evolve(estimates.study, model=estimates.model)
    alone = attrs.evolve(estimates, study=study, steps=tuple(steps), outside=OutsideParameters())
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        moments = ask_moments(with_record("", xr.Dataset()), alone.scenario())
        return answer_with_intervals(alone, [moments], count)[0].draws
