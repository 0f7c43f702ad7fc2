"""Integrating out normal random effects that are nested in space and crossed with occasions.

Each unit has a value for every occasion and variable, which is its parent's plus its own effects.
What the rows below a unit say about those values is a quadratic form. Integrating out the unit's
effects, one at a time, leaves such a form for its parent. That is Gaussian elimination, applied up
a tree, so the cost is linear in the units.

The form has a block for each occasion, and a border. A *passing* effect is new on each occasion,
and touches only that occasion's block. A *lasting* effect ties the occasions together, and is
passed up as one more column of the border.

Arrays end with the axes (batch, unit), so that all the arithmetic is on long vectors. In the
subscripts of ``einsum``, t is the occasion, v the variable, k a column of the form, c a column of
the scores, i and j columns of the border, b the batch and u the unit.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


@attrs.frozen(eq=False)
class Tier:
    """The units at one depth of the tree, sorted by their parents.

    Attributes:
        parents: Each unit's parent, in the next tier up.
        occasions: Each unit's occasion, where its parent is the first to span them all.
        lasting, passing: The term whose effect a unit keeps, and the one that is new on each
            occasion. Either may be absent.
        strata: Each unit's stratum.
    """

    parents: Codes
    occasions: Codes | None = None
    lasting: int | None = None
    passing: int | None = None
    strata: Codes | None = None

    def unit_loadings(self, loadings: Sequence[Array], term: int | None) -> Array | tuple[()]:
        """Return a term's loadings (effect, variable, batch, unit), or none for an absent term.

        If the strata are alike, the last axis has length 1 and serves all the units.
        """
        if term is None:
            return ()
        stratum_count = loadings[term].shape[-1]
        if stratum_count > 1:
            return loadings[term][..., self.strata]
        return loadings[term]

    @cached_property
    def starts(self) -> Codes:
        """Each parent's first unit."""
        return np.flatnonzero(np.diff(self.parents, prepend=-1))

    @cached_property
    def _slots(self) -> Codes:
        """Each parent's units (occasion or sibling, parent). One past the last stands for none."""
        units = np.arange(len(self.parents))
        if self.occasions is None:
            places = units - self.starts[self.parents]
        else:
            places = self.occasions
        slots = np.full((places.max() + 1, len(self.starts)), len(units))
        slots[places, self.parents] = units
        return slots

    def _side_by_side(self, values: Array) -> Array:
        """Split the last axis into (occasion or sibling, parent), with 0 where there is no unit."""
        has_empty_slots = self._slots.size > len(self.parents)
        if has_empty_slots:
            values = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return values.take(self._slots, axis=-1)

    def gather(self, blocks: Array, border: Array) -> Array:
        """Return each parent's form: the sum of its units' blocks, and all their borders."""
        if self.occasions is not None:  # Each unit becomes its parent's block for one occasion.
            return np.moveaxis(self._side_by_side(blocks[0]), -2, 0)
        blocks = np.add.reduceat(blocks, self.starts, axis=-1)
        if not border.size:
            return blocks
        occasions, variables, _, batch, parents = blocks.shape
        joined = self._side_by_side(border).swapaxes(3, 4)
        joined = joined.reshape(occasions * variables, -1, batch, parents)
        # Only the border's product with itself matters, so it need never be wider than it is tall.
        if joined.shape[1] > len(joined):
            joined = _square_root(joined)
        joined = joined.reshape(occasions, variables, -1, batch, parents)
        return np.concatenate([blocks, joined], axis=2)

    def inherit(self, values: Array) -> Array:
        """Return for each unit its parent's values (occasion, variable, ..., unit)."""
        if self.occasions is None:
            return values.take(self.parents, axis=-1)
        occasion_count = len(values)
        by_parent_and_occasion = np.moveaxis(values, 0, -1).reshape(1, *values.shape[1:-1], -1)
        return by_parent_and_occasion.take(self.parents * occasion_count + self.occasions, axis=-1)


class Integral(NamedTuple):
    """What is left when every random effect has been integrated out.

    Attributes:
        explained: The products (column, column, batch) of the scores that the effects account for.
        log_determinant: That of the effects' conditional precision (batch,).
        modes: The summed effects (variable, column, batch, leaf) that best fit each column.
    """

    explained: Array
    log_determinant: Array
    modes: Array


class _WhitenedBorder(NamedTuple):
    """The border and its scores, after multiplying by ``whitening`` to give unit precision."""

    whitening: Array
    scores: Array
    border: Array


class _Elimination:
    """One tier's effects, taken out of its units' forms, with what is needed to find their modes.

    Attributes:
        form: Its axes are (occasion, variable, column, batch, unit). The columns are the precision,
            then the scores, then the border.
        score_columns: Where the scores lie among those columns.
        corner: The border's own rows, whose columns are the scores and then the border.
        explained, log_determinant: This tier's part of the ``Integral``.
    """

    def __init__(self, form: Array, score_count: int) -> None:
        _, variables, columns, batch, units = form.shape
        self.form = form
        self.score_columns = slice(variables, variables + score_count)
        self.explained = np.zeros((score_count, score_count, batch))
        self.log_determinant = np.zeros(batch)
        border_width = columns - self.score_columns.stop
        # The effects that come up from the tier below have scores of 0 and unit precision.
        corner = np.eye(border_width, score_count + border_width, score_count)
        self.corner = corner[..., None, None].repeat(units, -1).repeat(batch, -2)
        self._passing_effects: list[tuple[Array, Array]] = []
        self._lasting_loadings: list[Array] = []
        self._whitened: _WhitenedBorder | None = None

    def _effect_row(self, loading: Array) -> tuple[Array, Array]:
        """Return an effect's row of the form on each occasion, and the data's precision for it."""
        row = np.einsum("tvkbu,vbu->tkbu", self.form, loading)
        precision = np.einsum("tvbu,vbu->tbu", row[:, : len(loading)], loading)
        return row, precision

    def take_out_passing(self, loading: Array) -> None:
        """Eliminate an effect that is new on each occasion."""
        row, precision = self._effect_row(loading)
        scores = self.score_columns
        slopes = row / (1 + precision)[:, None]  # The 1 is the standard normal effect's precision.
        self.form -= row[:, : scores.start, None] * slopes[:, None]
        if self.corner.size:
            border = row[:, scores.stop :]
            self.corner -= np.einsum("tibu,tjbu->ijbu", border, slopes[:, scores.start :])
        self.explained += np.vecdot(row[:, scores, None], slopes[:, None, scores]).sum(axis=0)
        self.log_determinant += np.log(1 + precision).sum(axis=(0, -1))
        self._passing_effects.append((loading, slopes))

    def add_lasting(self, loading: Array) -> None:
        """Put an effect that all occasions share in the border."""
        row, precision = self._effect_row(loading)
        scores = self.score_columns
        self.form = np.concatenate([self.form, row[:, : scores.start, None]], axis=2)
        diagonal = 1 + precision.sum(axis=0, keepdims=True)
        corner_row = np.concatenate([row[:, scores.start :].sum(axis=0), diagonal])
        corner_column = corner_row[scores.stop - scores.start : -1, None]  # By symmetry.
        widened = np.concatenate([self.corner, corner_column], axis=1)
        self.corner = np.concatenate([widened, corner_row[None]])
        self._lasting_loadings.append(loading)

    def take_out_border(self) -> tuple[Array, Array]:
        """Eliminate the border's effects. Return the blocks, and the border that is passed up."""
        blocks, border = np.split(self.form, [self.score_columns.stop], axis=2)
        if not border.size:
            return blocks, border
        score_count = len(self.explained)
        scores, precision = np.split(self.corner, [score_count], axis=1)
        whitening = _inverse_cholesky(precision)
        scores = np.einsum("ijbu,jcbu->icbu", whitening, scores)
        border = np.einsum("ijbu,tvjbu->tvibu", whitening, border)
        blocks[:, :, self.score_columns] -= np.einsum("tvibu,icbu->tvcbu", border, scores)
        self.explained += np.vecdot(scores[:, :, None], scores[:, None]).sum(axis=0)
        self.log_determinant -= 2 * np.log(np.diagonal(whitening)).sum(axis=(1, 2))
        self._whitened = _WhitenedBorder(whitening, scores, border)
        return blocks, border

    def add_modes(self, values: Array) -> None:
        """Add the modes of this tier's effects, in place, to the values that its units inherit.

        This is back-substitution, so the effects come in the reverse order of their elimination.
        """
        columns = self.score_columns
        # The border has the effects that came from the tier below, and then this tier's own.
        from_below = len(self.corner) - len(self._lasting_loadings)
        if self._whitened is not None:
            whitening, scores, border = self._whitened
            scores = scores - np.einsum("tvibu,tvcbu->icbu", border, values)
            border_modes = np.einsum("ijbu,icbu->jcbu", whitening, scores)
            lasting_modes = border_modes[from_below:]
            for loading, mode in zip(self._lasting_loadings, lasting_modes, strict=True):
                values += loading[:, None] * mode
        for loading, slopes in reversed(self._passing_effects):
            on_values = slopes[:, : columns.start]
            mode = slopes[:, columns] - np.einsum("tvbu,tvcbu->tcbu", on_values, values)
            if from_below:
                on_border = slopes[:, columns.stop :]
                mode -= np.einsum("tibu,icbu->tcbu", on_border, border_modes[:from_below])
            values += loading[:, None] * mode[:, None]


def _square_root(wide: Array) -> Array:
    """Return square matrices S with S Sᵀ = W Wᵀ, for the wide matrices W on the first two axes."""
    wide = np.ascontiguousarray(wide.transpose(2, 3, 0, 1))
    products = np.nan_to_num(wide @ wide.mT, posinf=0, neginf=0)
    # A row of zeros, for an occasion that a unit missed, must not stop the factoring.
    jitter = (1e-14 * products + 1e-200) * np.eye(wide.shape[2])
    try:
        return np.asarray(np.linalg.cholesky(products + jitter)).transpose(2, 3, 0, 1)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.qr(wide.mT, mode="r")).transpose(3, 2, 0, 1)


def _inverse_cholesky(matrix: Array) -> Array:
    """Invert the Cholesky factors of matrices on the first two axes. One that has none gets NaN."""
    size = len(matrix)
    matrix_count = matrix[0, 0].size
    if size > matrix_count:  # LAPACK is quicker for a few large ones.
        with contextlib.suppress(np.linalg.LinAlgError):
            factors = np.linalg.cholesky(matrix.transpose(2, 3, 0, 1))
            return np.asarray(np.linalg.inv(factors)).transpose(2, 3, 0, 1)
    # Row operations turn [matrix | identity] into [transposed factor | inverse factor].
    rows = np.concatenate([matrix, np.zeros(matrix.shape)], axis=1)
    rows[range(size), range(size, 2 * size)] = 1
    for pivot, row in enumerate(rows):
        row /= np.sqrt(row[pivot])
        rows[pivot + 1 :] -= row[pivot + 1 : size, None] * row
    return rows[:, size:]


def integrate(
    tiers: Sequence[Tier], loadings: Sequence[Array], precision: Array, scores: Array
) -> Integral:
    """Average exp(scores·x - precision·x²/2) over the random effects, whose sum at each leaf is x.

    Args:
        tiers: From the leaves up to the root.
        loadings: For each term, how its standard normal effects act. The axes are effect, variable,
            batch and stratum, of which the last has length 1 if the strata are alike.
        precision: Its axes are (variable, batch, leaf).
        scores: Its axes are (variable, column, batch, leaf). Each column is solved for.

    Returns:
        The modes, and the two parts of the average. For one column, its log is
        (``explained`` - ``log_determinant``) / 2.
    """
    variables, score_count = scores.shape[:2]
    diagonal_precision = np.eye(variables)[..., None, None] * precision
    form = np.concatenate([diagonal_precision, scores], axis=1)[None]

    # Up the tree, each tier's effects are eliminated.
    eliminations = []
    for tier in tiers:
        elimination = _Elimination(form, score_count)
        eliminations.append(elimination)
        occasion_count = len(form)
        for loading in tier.unit_loadings(loadings, tier.passing):
            elimination.take_out_passing(loading)
        for loading in tier.unit_loadings(loadings, tier.lasting):
            if occasion_count > 1:
                elimination.add_lasting(loading)
            else:  # There are no occasions to tie together.
                elimination.take_out_passing(loading)
        blocks, border = elimination.take_out_border()
        form = tier.gather(blocks, border)

    # Down the tree, each unit adds its modes to its parent's.
    values = np.zeros(form[:, :, :score_count].shape)
    for tier, elimination in zip(reversed(tiers), reversed(eliminations), strict=True):
        values = tier.inherit(values)
        elimination.add_modes(values)

    explained = np.sum([elimination.explained for elimination in eliminations], axis=0)
    log_determinant = np.sum([elimination.log_determinant for elimination in eliminations], axis=0)
    return Integral(explained, log_determinant, values[0])
