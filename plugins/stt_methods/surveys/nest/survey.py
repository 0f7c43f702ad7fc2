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
from stt_methods.surveys.nest.solver import Anova, Reml, Tree, anova, first_rows, run_lengths


class Variances(NamedTuple):
    """One variable's estimates, with a leading axis for the batch."""

    mean: Array
    mean_error: Array
    variance: Array
    std_error: Array
    table: Anova
    log_likelihood: Array


class _Pairs(NamedTuple):
    """Two variables' means in the units of one level that have both."""

    level: int
    rows: Codes
    x: Array
    y: Array


@attrs.frozen(eq=False)
class Survey:
    """Rows sorted into units. ``codes`` numbers each row's unit at each level, rows last."""

    data: Columns
    levels: tuple[str, ...]
    codes: tuple[Codes, ...]

    @classmethod
    def of(
        cls, data: Columns, levels: Sequence[str], codes: Sequence[Codes]
    ) -> tuple[Survey, Codes]:
        """Sort the rows, given their units at each level above them. Also gives that order."""
        if codes:
            order = np.argsort(codes[-1], kind="stable")
        else:
            order = np.arange(len(data))
        sorted_codes = (*(level[order] for level in codes), np.arange(len(data)))
        return cls(data.take(order), tuple(levels), sorted_codes), order

    @property
    def once(self) -> Array:
        """The counts of the survey itself, in which every unit is drawn once."""
        return np.ones((1, self.codes[0][-1] + 1))

    def unit_counts(self, counts: Array) -> Array:
        """Turn how often each row is drawn into how often each outermost unit is."""
        table_rows = self.data.positions[first_rows(self.codes[0])]
        return counts[:, table_rows]

    def depth(self, values: Array) -> int:
        """Return the outermost level within whose units a variable never differs."""
        known = ~np.isnan(values)
        own = values[known]
        changes = (own[1:] != own[:-1]).nonzero()[0]
        rows = known.nonzero()[0]
        before = rows[changes]
        after = rows[changes + 1]
        return next(
            at for at, codes in enumerate(self.codes) if (codes[before] != codes[after]).all()
        )

    def unit_means(self, values: Array, level: int) -> tuple[Codes, Array]:
        """Return the first measured row of each unit that has one, and the unit's mean."""
        unmeasured = np.isnan(values.reshape(-1, values.shape[-1])).all(axis=0)
        rows = np.flatnonzero(~unmeasured)
        starts = first_rows(self.codes[level][rows])
        sums = np.add.reduceat(values[..., rows], starts, axis=-1)
        return rows[starts], sums / run_lengths(starts, len(rows))

    def _tree(self, rows: Codes, levels: Sequence[int]) -> Tree:
        return Tree.of([self.codes[level][rows] for level in levels[:-1]], self.codes[0][rows])

    def replication(self, rows: Codes, depth: int) -> Codes:
        """Return the number of units at each level, among these rows."""
        codes = np.array([level[rows] for level in self.codes[: depth + 1]])
        changes = (codes[:, 1:] != codes[:, :-1]).sum(axis=1)
        return np.asarray(changes + 1 if len(rows) else changes)

    def require_replication(self, name: str, rows: Codes, depth: int) -> None:
        """Refuse a level, down to ``depth``, that has no more units than the one above it."""
        lacking = np.flatnonzero(np.diff(self.replication(rows, depth), prepend=1) <= 0)
        if lacking.size:
            level = lacking[0]
            inside = f"in each {self.levels[level - 1]}" if level else "in all"
            if self.levels[level] != "residual":
                unit = self.levels[level]
            else:
                unit = "row"
            raise InputError(
                f"{self.data.source}: {name} has only one {unit} {inside}, so there is no variance "
                f"to estimate at that level. Take the level out of {format_setting('nest')}, and "
                "list the rest from the outermost in."
            )

    def variances(self, name: str, values: Array, counts: Array, method: str) -> Variances:
        """Variance components down to the variable's own level, and 0 below it."""
        depth = self.depth(values)
        rows, means = self.unit_means(values, depth)
        self.require_replication(name, rows, depth)
        tree = self._tree(rows, range(depth + 1))
        centre = means.mean()
        table = anova(tree, means, means, counts)
        variance = np.maximum(table.components, 0)
        error = table.std_error
        if depth:
            reml = Reml(tree, means - centre, counts)
            with np.errstate(all="ignore"):
                if method == "reml":
                    variance, error, found = reml.solve(table.components)
                else:
                    found = reml.at(variance[:, :-1] / variance[:, -1:])
                failed = 0 * variance[:, -1]  # NaN where there is no estimate.
                mean = centre + found.mean + failed
                deviance = found.deviance + failed
                mean_variance = found.mean_variance * variance[:, -1] / found.residual
        else:
            drawn = tree.drawn(counts, 0)
            df = table.df[:, 0]
            with np.errstate(all="ignore"):
                mean = drawn @ means / (df + 1)
                mean_variance = variance[:, 0] / (df + 1)
                deviance = df * (np.log(2 * np.pi * variance[:, 0]) + 1) + np.log(df + 1)

        def padded(part: Array, fill: float = np.nan) -> Array:
            below = np.full((len(part), len(self.levels) - depth - 1), fill)
            return np.concatenate([part, below], axis=1)

        return Variances(
            mean,
            np.sqrt(mean_variance),
            padded(variance, 0.0),
            padded(error),
            Anova(*map(padded, table)),
            -deviance / 2,
        )

    def _recorded_at(self, values: Array) -> int:
        """Return the outermost level whose units a variable fills with one value each."""
        known = ~np.isnan(values)
        return next(
            level
            for level in range(self.depth(values), len(self.codes))
            if not np.any(np.diff(known) & (np.diff(self.codes[level]) == 0))
        )

    def covariances(
        self, x: Array, y: Array, counts: Array, sources: Sequence[Array] = ()
    ) -> tuple[Array, list[int]]:
        """Covariance components (batch, level) from the units that have both, and their levels.

        The two are paired at the level that gives most pairs. A level with no replication among
        those pairs is merged with the one above. ``sources`` are the columns that ``x`` is made of.
        """
        depth = min(max(map(self._recorded_at, sources or [x])), self._recorded_at(y))
        pairings = [self._paired(x, y, level) for level in range(depth, -1, -1)]
        pairs = max(pairings, key=lambda pairing: len(pairing.rows))
        units = self.replication(pairs.rows, pairs.level)
        levels = np.flatnonzero(np.diff(units, prepend=1) > 0).tolist()
        components = np.zeros((len(counts), len(self.levels)))
        if len(pairs.rows) < 2:
            return components, []
        tree = self._tree(pairs.rows, levels)
        components[:, levels] = anova(tree, pairs.x, pairs.y, counts).components
        return components, levels

    def _paired(self, x: Array, y: Array, level: int) -> _Pairs:
        x_rows, x_means = self.unit_means(x, level)
        y_rows, y_means = self.unit_means(y, level)
        codes = self.codes[level]
        _, in_x, in_y = np.intersect1d(
            codes[x_rows], codes[y_rows], assume_unique=True, return_indices=True
        )
        return _Pairs(level, x_rows[in_x], x_means[..., in_x], y_means[..., in_y])

    def matrices(
        self, values: Mapping[str, Array], variances: Sequence[Array], counts: Array
    ) -> Array:
        """Covariance matrices (batch, level, variable, variable) around these variances."""
        matrices = np.stack(variances, axis=-1)[..., None] * np.eye(len(values))
        for (i, x), (j, y) in combinations(enumerate(values.values()), 2):
            components, _ = self.covariances(x, y, counts)
            matrices[..., i, j] = matrices[..., j, i] = components
        return matrices
