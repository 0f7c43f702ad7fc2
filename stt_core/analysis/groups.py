"""The same work for each year, species or treatment, as one result with the differences."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.analysis.answers import Answered
from stt_core.analysis.steps import Step
from stt_core.averaging.sweeps import free_name
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.numerics.progress import progress_bar
from stt_core.quantities import BOUNDS, Array
from stt_core.result import HEADLINES, add_warnings, lines, record, to_json, with_inputs
from stt_core.tables.columns import column_named, find_column, labels_in, select

T = TypeVar("T")
U = TypeVar("U")

MOST_GROUPS = 200


@attrs.define(eq=False)
class Groups:
    """The labels in a column, and what has gone wrong with any of them so far."""

    column: str
    labels: list[str]
    notes: list[str]
    failed: dict[str, str] = attrs.field(factory=dict)

    @classmethod
    def of(cls, steps: Sequence[Step], by: str) -> Groups:
        """From the steps whose tables have the column. Any other is shared by all the groups."""
        if not steps:
            raise InputError("by needs a table that has that column.")
        tables = [step.rows()[0] for step in steps if find_column(step.table, by) is not None]
        column = str(column_named(tables[0] if tables else steps[0].table, by))
        labels = {label for table in tables for label in labels_in(table, by)[1] if label}
        if len(labels) > MOST_GROUPS:
            raise InputError(f"{by} has {len(labels)} values, and by takes up to {MOST_GROUPS}.")
        notes = [note for table in tables for note in select(table, {}, [by]).notes]
        is_numeric = pd.to_numeric(pd.Series(list(labels)), errors="coerce").notna().all()
        return cls(column, sorted(labels, key=float if is_numeric else None), notes)

    def is_split(self, step: Step) -> bool:
        """Whether each group has its own rows of this step's table."""
        return find_column(step.table, self.column) is not None

    def step_for(self, step: Step, label: str) -> Step:
        """A step on one group's rows."""
        if not self.is_split(step):
            return step
        codes, labels = labels_in(step.table, self.column)
        if label not in labels:
            raise InputError(f"{step.table.attrs.get('source', 'A table')} has no rows for it.")
        return attrs.evolve(step, table=step.table[codes == labels.index(label)])

    def each(
        self, work: Callable[[str, T], U], given: Mapping[str, T], progress: bool = True
    ) -> dict[str, U]:
        """Do the work for each group. One that fails is noted, and the rest stand."""
        done = {}
        with warnings.catch_warnings(), progress_bar("Groups", len(given), progress) as advance:
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            for label, value in given.items():
                try:
                    done[label] = work(label, value)
                except InputError as error:
                    self.failed[label] = str(error)
                advance()
        if not done:
            label, reason = next(iter(self.failed.items()))
            raise InputError(f"No group could be analysed. For {self.column} {label}: {reason}")
        return done

    def joined(
        self, answered: Mapping[str, Answered], level: float, shared: Sequence[str] = ()
    ) -> dict[str, xr.Dataset]:
        """Each part with a dimension for the groups, except those that all of them share."""
        first, parts = next(iter(answered.values())), {}
        for part, example in first.results.items():
            if part in shared:
                parts[part] = example
                continue
            own = {label: one for label, one in answered.items() if part in one.results}
            result = self._stacked({label: one.results[part] for label, one in own.items()})
            for name in HEADLINES.get(example.attrs.get("layout", ""), ()):
                if name in result and all((part, name) in one.draws for one in own.values()):
                    result = self._with_differences(result, part, name, list(own.values()), level)
            parts[part] = result
        return parts

    @property
    def dimension(self) -> str:
        """What the results call the groups."""
        return free_name(self.column)

    def _stacked(self, results: Mapping[str, xr.Dataset]) -> xr.Dataset:
        parts = [
            one.assign_coords(
                {d: np.arange(n) for d, n in one.sizes.items() if d not in one.coords}
            )
            for one in results.values()
        ]
        dimension, order = self.dimension, {}
        if any(dimension in part.variables for part in parts):
            raise InputError(f"Results use the name {dimension!r}. Rename that column.")
        for dim in dict.fromkeys(dim for part in parts for dim in part.dims):
            labels = [part[dim].values for part in parts if dim in part.dims]
            order[dim] = np.array(pd.unique(np.concatenate(labels)).tolist(), dtype=None)
        # Labels such as a term's process are kept from whichever group has that term.
        described = xr.merge(
            [part.coords.to_dataset().astype(object) for part in parts],
            compat="no_conflicts",
            join="outer",
        ).reindex(order)
        flags = {name: False for part in parts for name in part if part[name].dtype == bool}
        bare = [
            part.reset_coords(drop=True)
            .reindex({dim: order[dim] for dim in part.dims}, fill_value=flags)
            .assign_coords(order)
            for part in parts
        ]
        result = xr.concat(bare, dimension, data_vars="all", join="outer", fill_value=flags)
        for name in set(described.coords) - set(described.dims):
            result.coords[name] = described[name].dims, np.array(described[name].values.tolist())
        result = result.assign_coords({dimension: _typed(list(results))})
        return self._recorded(result, results)

    def _recorded(self, result: xr.Dataset, results: Mapping[str, xr.Dataset]) -> xr.Dataset:
        """Each group keeps its own record. A warning says which groups it is about."""
        about: dict[str, list[str]] = {}
        for label, one in results.items():
            for warning in lines(one, "warnings"):
                about.setdefault(warning, []).append(label)
        notes = [f"{self.column} {k} is left out. {reason}" for k, reason in self.failed.items()]
        notes += [
            text
            if len(labels) == len(results)
            else f"For {self.column} {', '.join(labels)}: {text}"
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
            "warnings": "",
            "groups": to_json(records),
        }
        result.attrs.pop("curves", None)
        result = with_inputs(result, by=self.dimension, failed_groups=self.failed)
        return add_warnings(result, [*notes, *self.notes])

    def _with_differences(
        self, result: xr.Dataset, part: str, name: str, groups: Sequence[Answered], level: float
    ) -> xr.Dataset:
        """Each group less each other one, draw by draw."""
        value, other = result[name], f"other_{self.dimension}"
        count = min(len(one.draws[part, name]) for one in groups)
        draws = np.array([_aligned(one, part, name, value[0])[:count] for one in groups])
        ends = np.empty((len(groups), *value.shape, 2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Of an answer that a group lacks.
            for at, own in enumerate(draws):
                tails = np.nanquantile(own - draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
                ends[at] = np.moveaxis(tails, 0, -1)
        dims = (self.dimension, other, *value.dims[1:])
        return result.assign(
            {
                f"{name}_difference": (dims, value.values[:, None] - value.values),
                f"{name}_difference_interval": ((*dims, "bound"), ends),
            }
        ).assign_coords({other: result[self.dimension].values, "bound": BOUNDS})


def _aligned(answered: Answered, part: str, name: str, like: xr.DataArray) -> Array:
    """A group's draws, stretched to an interval that spans other candidates, with shared labels."""
    result = answered.results[part]
    value, offsets = result[name], answered.draws[part, name] - result[name].values
    if "candidates_spanned" in result.attrs["inputs"]:
        tail = (1 - record(result, "inputs")["intervals"]["level"]) / 2
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            arms = np.moveaxis(result[f"{name}_interval"].values, -1, 0) - value.values
            stretch = np.fmax(arms / np.nanquantile(offsets, [tail, 1 - tail], axis=0), 1)
        offsets = offsets * np.where(offsets < 0, *np.nan_to_num(stretch, posinf=1))
    labelled = xr.DataArray(
        value.values + offsets, value.reset_coords(drop=True).coords, ("draw", *value.dims)
    )
    return labelled.reindex({dim: like[dim].values for dim in labelled.coords}).values


def _typed(labels: Sequence[str]) -> Any:
    """Labels that are all numbers become numbers, if that loses nothing."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy()
    is_faithful = [f"{number:.15g}" for number in numbers] == list(labels) and "nan" not in labels
    return numbers if is_faithful else np.array(labels, dtype=str)
