"""A nested survey whose variables may be measured at different levels, or on only some units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.columns import Codes, Columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.surveys.nest.anova import Anova, anova
from stt_methods.surveys.nest.reml import Reml
from stt_methods.surveys.nest.tree import Tree, first_rows, run_lengths, run_sums


class Variances(NamedTuple):
    """One measured variable's estimates, with a leading axis for the batch.

    Attributes:
        mean, mean_error: The overall mean and its standard error.
        variance, std_error: The component at each level, and its standard error.
        table: The analysis of variance.
        log_likelihood: The restricted log-likelihood.
    """

    mean: Array
    mean_error: Array
    variance: Array
    std_error: Array
    table: Anova
    log_likelihood: Array


class UnitMeans(NamedTuple):
    """For each unit of a level that was measured, its first measured row and its mean."""

    rows: Codes
    means: Array


class Covariances(NamedTuple):
    """Two variables' components (batch, level), and the levels that could be estimated."""

    components: Array
    levels: list[int]


class _Pairs(NamedTuple):
    """Two variables' means in the units of one level that have both, and a row of each unit."""

    level: int
    rows: Codes
    x: Array
    y: Array


@attrs.frozen(eq=False)
class Survey:
    """Rows sorted into nested units.

    Attributes:
        data: The sorted rows.
        levels: The levels' names, outermost first. The last level is the rows.
        codes: Each row's unit at each level.
    """

    data: Columns
    levels: tuple[str, ...]
    codes: tuple[Codes, ...]

    @classmethod
    def of(
        cls, data: Columns, levels: Sequence[str], codes: Sequence[Codes]
    ) -> tuple[Survey, Codes]:
        """Sort the rows, given their units at each level above them. Also return that order."""
        if codes:
            order = np.argsort(codes[-1], kind="stable")
        else:
            order = np.arange(len(data))
        sorted_codes = [level_codes[order] for level_codes in codes]
        sorted_codes.append(np.arange(len(data)))
        return cls(data.take(order), tuple(levels), tuple(sorted_codes)), order

    def unit_count(self, level: int) -> int:
        """Return the number of units at a level."""
        return int(self.codes[level][-1] + 1)

    @property
    def each_unit_once(self) -> Array:
        """The ``repeats`` of the survey itself, as a batch of one."""
        return np.ones((1, self.unit_count(0)))

    def unit_repeats(self, row_repeats: Array) -> Array:
        """Turn how often each row of the table is drawn into how often each outermost unit is."""
        table_rows = self.data.positions[first_rows(self.codes[0])]
        return row_repeats[:, table_rows]

    def depth(self, values: Array) -> int:
        """Return the outermost level within whose units a variable never differs."""
        rows = np.flatnonzero(~np.isnan(values))
        measured = values[rows]
        changes = np.flatnonzero(measured[1:] != measured[:-1])
        rows_before = rows[changes]
        rows_after = rows[changes + 1]
        for level, codes in enumerate(self.codes[:-1]):
            if (codes[rows_before] != codes[rows_after]).all():
                return level
        return len(self.codes) - 1

    def unit_means(self, values: Array, level: int) -> UnitMeans:
        """Average the values (..., row) in each unit of a level, leaving out unmeasured rows."""
        is_unmeasured = np.isnan(values.reshape(-1, values.shape[-1])).all(axis=0)
        rows = np.flatnonzero(~is_unmeasured)
        starts = first_rows(self.codes[level][rows])
        sums = run_sums(values[..., rows], starts)
        return UnitMeans(rows[starts], sums / run_lengths(starts, len(rows)))

    def tree(self, rows: Codes, levels: Sequence[int]) -> Tree:
        """Return the nest of some levels. ``rows`` has one row for each unit of the last."""
        codes = [self.codes[level][rows] for level in levels[:-1]]
        return Tree.of(codes, self.codes[0][rows])

    def replication(self, rows: Codes, depth: int) -> Codes:
        """Return the number of units among these rows, at each level down to ``depth``."""
        if len(rows) == 0:
            return np.zeros(depth + 1, np.intp)
        codes = np.array([level_codes[rows] for level_codes in self.codes[: depth + 1]])
        changes = (codes[:, 1:] != codes[:, :-1]).sum(axis=1)
        return np.asarray(changes + 1)

    def _is_replicated(self, rows: Codes, depth: int) -> np.ndarray:
        """Say of each level down to ``depth`` whether it has more units than the one above it."""
        return np.diff(self.replication(rows, depth), prepend=1) > 0

    def require_replication(self, name: str, rows: Codes, depth: int) -> None:
        """Raise InputError unless each level down to ``depth`` has more units than the last."""
        unreplicated = np.flatnonzero(~self._is_replicated(rows, depth))
        if not unreplicated.size:
            return
        level = unreplicated[0]
        unit = "row" if self.levels[level] == "residual" else self.levels[level]
        inside = "in all" if level == 0 else f"in each {self.levels[level - 1]}"
        raise InputError(
            f"{self.data.source}: {name} has only one {unit} {inside}, so there is no variance "
            f"to estimate at that level. Take the level out of {format_setting('nest')}, and "
            "list the rest from the outermost in."
        )

    def variances(self, name: str, values: Array, repeats: Array, method: str) -> Variances:
        """Estimate a variable's components down to its own level. Those below it are 0.

        Args:
            name: The variable's name, for a message.
            values: Its value on each row, or NaN.
            repeats: How often each resample holds each outermost unit.
            method: ``"reml"`` or ``"anova"``.
        """
        depth = self.depth(values)
        rows, means = self.unit_means(values, depth)
        self.require_replication(name, rows, depth)
        tree = self.tree(rows, range(depth + 1))
        if depth == 0:
            estimates = _variance_of_one_level(tree, means, repeats)
        else:
            estimates = _variances_of_nest(tree, means, repeats, method)

        def padded(by_level: Array, fill: float = np.nan) -> Array:
            below = np.full((len(by_level), len(self.levels) - depth - 1), fill)
            return np.concatenate([by_level, below], axis=1)

        return estimates._replace(
            variance=padded(estimates.variance, 0.0),
            std_error=padded(estimates.std_error),
            table=Anova(*map(padded, estimates.table)),
        )

    def _recorded_level(self, values: Array) -> int:
        """Return the outermost level at which all a unit's rows have one value, or all lack it."""
        starts_or_stops = np.diff(~np.isnan(values))
        row_level = len(self.codes) - 1
        for level in range(self.depth(values), row_level):
            is_within_unit = np.diff(self.codes[level]) == 0
            if not np.any(starts_or_stops & is_within_unit):
                return level
        return row_level

    def covariances(
        self, x: Array, y: Array, repeats: Array, sources: Sequence[Array] = ()
    ) -> Covariances:
        """Estimate two variables' covariance components, from the units that have both.

        The two are paired at the level that gives most pairs. A level with no replication among
        those pairs is merged with the one above, and its component is 0.

        Args:
            x, y: The values on each row, or NaN.
            repeats: How often each resample holds each outermost unit.
            sources: The columns that ``x`` was computed from, if it is not a column itself.
        """
        x_level = max(self._recorded_level(column) for column in sources or [x])
        depth = min(x_level, self._recorded_level(y))
        pairings = [self._pairs(x, y, level) for level in reversed(range(depth + 1))]
        pairs = max(pairings, key=lambda pairing: len(pairing.rows))
        components = np.zeros((len(repeats), len(self.levels)))
        if len(pairs.rows) < 2:
            return Covariances(components, [])
        levels = np.flatnonzero(self._is_replicated(pairs.rows, pairs.level)).tolist()
        tree = self.tree(pairs.rows, levels)
        components[:, levels] = anova(tree, pairs.x, pairs.y, repeats).components
        return Covariances(components, levels)

    def _pairs(self, x: Array, y: Array, level: int) -> _Pairs:
        x_rows, x_means = self.unit_means(x, level)
        y_rows, y_means = self.unit_means(y, level)
        codes = self.codes[level]
        _, in_x, in_y = np.intersect1d(
            codes[x_rows], codes[y_rows], assume_unique=True, return_indices=True
        )
        return _Pairs(level, x_rows[in_x], x_means[..., in_x], y_means[..., in_y])

    def covariance_matrices(
        self, values: Mapping[str, Array], variances: Sequence[Array], repeats: Array
    ) -> Array:
        """Return matrices (batch, level, variable, variable) with these variances on the diagonal.

        The covariances are estimated from each pair of ``values``.
        """
        columns = list(values.values())
        matrices = np.stack(variances, axis=-1)[..., None] * np.eye(len(columns))
        for i, j in combinations(range(len(columns)), 2):
            components = self.covariances(columns[i], columns[j], repeats).components
            matrices[..., i, j] = components
            matrices[..., j, i] = components
        return matrices


def _variance_of_one_level(tree: Tree, values: Array, repeats: Array) -> Variances:
    """Return the sample mean and variance, on which ANOVA and REML agree."""
    table = anova(tree, values, values, repeats)
    variance = np.maximum(table.components, 0)
    df = table.df[:, 0]
    unit_count = df + 1
    with np.errstate(all="ignore"):
        mean = tree.repeats_at(repeats, 0) @ values / unit_count
        mean_variance = variance[:, 0] / unit_count
        deviance = df * (np.log(2 * np.pi * variance[:, 0]) + 1) + np.log(unit_count)
    return Variances(mean, np.sqrt(mean_variance), variance, table.std_error, table, -deviance / 2)


def _variances_of_nest(tree: Tree, values: Array, repeats: Array, method: str) -> Variances:
    """Return the components by REML or ANOVA, and the mean by generalised least squares."""
    table = anova(tree, values, values, repeats)
    centre = values.mean()
    reml = Reml(tree, values - centre, repeats)
    with np.errstate(all="ignore"):
        if method == "reml":
            variance, std_error, likelihood = reml.solve(table.components)
        else:
            variance = np.maximum(table.components, 0)
            std_error = table.std_error
            likelihood = reml.evaluate(variance[:, :-1] / variance[:, -1:])
        residual = variance[:, -1]
        has_estimate = np.isfinite(residual)
        mean = np.where(has_estimate, centre + likelihood.mean, np.nan)
        deviance = np.where(has_estimate, likelihood.deviance, np.nan)
        mean_variance = likelihood.mean_variance * residual / likelihood.residual
    return Variances(mean, np.sqrt(mean_variance), variance, std_error, table, -deviance / 2)
