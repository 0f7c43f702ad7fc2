"""Integrating out normal effects that are nested in space and crossed with occasions.

Each unit has a value for every occasion and variable, which is its parent's plus its own effects.
What the rows below a unit say about those values is a quadratic form. Integrating out the unit's
effects, one at a time, leaves such a form for its parent. That is Gaussian elimination, applied up
a tree, so the cost is linear in the units.

The form has a block for each occasion, and a border. An effect that lasts ties the occasions
together, and is passed up as one more column of the border.

Arrays end with the axes (batch, unit), so that all the arithmetic is on long vectors.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


@attrs.frozen(eq=False)
class Tier:
    """The units at one depth of the tree, sorted by their parents.

    Attributes:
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

    def own(self, loadings: Sequence[Array], term: int | None) -> Any:
        """Give a term's loadings (effect, variable, batch, unit), which may be alike in all."""
        if term is None:
            return ()
        if loadings[term].shape[-1] > 1:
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
        """Split the last axis into (occasion or sibling, parent), with 0 where there is none."""
        if self._slots.size > len(self.parents):
            values = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return values.take(self._slots, axis=-1)

    def gather(self, blocks: Array, border: Array) -> Array:
        """Give each parent the sum of its units' blocks, and all their borders."""
        if self.occasions is not None:
            return np.moveaxis(self._side_by_side(blocks[0]), -2, 0)
        blocks = np.add.reduceat(blocks, self.starts, axis=-1)
        if not border.size:
            return blocks
        occasions, variables, _, batch, parents = blocks.shape
        joined = self._side_by_side(border).swapaxes(3, 4)
        joined = joined.reshape(occasions * variables, -1, batch, parents)
        if joined.shape[1] > len(joined):  # Only its product with itself matters.
            joined = _square_root(joined)
        return np.concatenate([blocks, joined.reshape(occasions, variables, -1, batch, parents)], 2)

    def inherit(self, values: Array) -> Array:
        """Give each unit its parent's values (occasion, variable, ..., unit)."""
        if self.occasions is None:
            return values.take(self.parents, axis=-1)
        by_cell = np.moveaxis(values, 0, -1).reshape(1, *values.shape[1:-1], -1)
        return by_cell.take(self.parents * len(values) + self.occasions, axis=-1)


class Integral(NamedTuple):
    """What is left when every effect has been integrated out.

    Attributes:
        explained: The products (column, column, batch) of the scores that the effects account for.
        log_determinant: That of the effects' conditional precision (batch,).
        modes: The summed effects (variable, column, batch, leaf) that best fit each column.
    """

    explained: Array
    log_determinant: Array
    modes: Array


class _Elimination:
    """One tier's effects, taken out of its units' forms, with what is needed to find them again.

    ``form`` is (occasion, variable, column, batch, unit). Its columns are the precision, the scores
    and the border. ``corner`` has the border's own rows, for the scores and the border.
    """

    def __init__(self, form: Array, columns: int) -> None:
        variables = form.shape[1]
        (batch, units) = form.shape[3:]
        self.form = form
        self.scores = slice(variables, variables + columns)
        self.explained = np.zeros((columns, columns, batch))
        self.log_determinant = np.zeros(batch)
        ties = form.shape[2] - self.scores.stop
        self.corner = np.eye(ties, columns + ties, columns)[..., None, None].repeat(units, -1)
        self.corner = self.corner.repeat(batch, -2)
        self._passing: list[tuple[Array, Array]] = []
        self._lasting: list[Array] = []
        self._ties: tuple[Array, Array, Array] | None = None

    def _row(self, loading: Array) -> tuple[Array, Array]:
        """Give an effect's row of the form on each occasion, and its own precision from that."""
        row = np.einsum("tvkbu,vbu->tkbu", self.form, loading)
        return row, np.einsum("tvbu,vbu->tbu", row[:, : len(loading)], loading)

    def take_out_passing(self, loading: Array) -> None:
        """Eliminate an effect that is new on each occasion."""
        (row, own) = self._row(loading)
        first = self.scores.start
        slopes = row / (1 + own)[:, None]
        self.form -= row[:, :first, None] * slopes[:, None]
        if self.corner.size:
            ties = row[:, self.scores.stop :]
            self.corner -= np.einsum("tibu,tjbu->ijbu", ties, slopes[:, first:])
        self.explained += np.vecdot(row[:, self.scores, None], slopes[:, None, self.scores]).sum(0)
        self.log_determinant += np.log(1 + own).sum(axis=(0, -1))
        self._passing.append((loading, slopes))

    def add_lasting(self, loading: Array) -> None:
        """Put an effect that all occasions share in the border."""
        (row, own) = self._row(loading)
        first = self.scores.start
        self.form = np.concatenate([self.form, row[:, :first, None]], axis=2)
        new = np.concatenate([row[:, first:].sum(axis=0), 1 + own.sum(axis=0, keepdims=True)])
        column = new[self.scores.stop - first : -1, None]
        self.corner = np.concatenate([np.concatenate([self.corner, column], axis=1), new[None]])
        self._lasting.append(loading)

    def take_out_border(self) -> tuple[Array, Array]:
        """Eliminate the border's effects. Gives the blocks, and the border that is passed up."""
        blocks, border = np.split(self.form, [self.scores.stop], axis=2)
        if not border.size:
            return blocks, border
        scores, own = np.split(self.corner, [len(self.explained)], axis=1)
        whitening = _inverse_cholesky(own)
        scores = np.einsum("ijbu,jcbu->icbu", whitening, scores)
        border = np.einsum("ijbu,tvjbu->tvibu", whitening, border)
        blocks[:, :, self.scores] -= np.einsum("tvibu,icbu->tvcbu", border, scores)
        self.explained += np.vecdot(scores[:, :, None], scores[:, None]).sum(axis=0)
        self.log_determinant -= 2 * np.log(np.diagonal(whitening)).sum(axis=(1, 2))
        self._ties = whitening, scores, border
        return blocks, border

    def add_effects(self, values: Array) -> None:
        """Add the likeliest effects to the values that the units inherit, for each column."""
        first = self.scores.start
        inherited = len(self.corner) - len(self._lasting)
        if self._ties:
            whitening, scores, border = self._ties
            scores = scores - np.einsum("tvibu,tvcbu->icbu", border, values)
            ties = np.einsum("ijbu,icbu->jcbu", whitening, scores)
            for loading, effect in zip(self._lasting, ties[inherited:], strict=True):
                values += loading[:, None] * effect
        for loading, slopes in self._passing[::-1]:
            effect = slopes[:, self.scores] - np.einsum(
                "tvbu,tvcbu->tcbu", slopes[:, :first], values
            )
            if inherited:
                effect -= np.einsum(
                    "tkbu,kcbu->tcbu", slopes[:, self.scores.stop :], ties[:inherited]
                )
            values += loading[:, None] * effect[:, None]


def _square_root(wide: Array) -> Array:
    """Give square matrices, on the first two axes, whose products with themselves are the same."""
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
    if size > matrix[0, 0].size:  # LAPACK is quicker for a few large ones.
        with contextlib.suppress(np.linalg.LinAlgError):
            factors = np.linalg.cholesky(matrix.transpose(2, 3, 0, 1))
            return np.asarray(np.linalg.inv(factors)).transpose(2, 3, 0, 1)
    rows = np.concatenate([matrix, np.zeros(matrix.shape)], axis=1)
    rows[range(size), range(size, 2 * size)] = 1
    for at, row in enumerate(rows):
        row /= np.sqrt(row[at])
        rows[at + 1 :] -= row[at + 1 : size, None] * row
    return rows[:, size:]


def integrate(
    tiers: Sequence[Tier], loadings: Sequence[Array], precision: Array, scores: Array
) -> Integral:
    """Average exp(scores·x - precision·x²/2) over the effects, whose sum at each leaf is x.

    Args:
        tiers: From the leaves up to the root.
        loadings: For each term, how its standard normal effects act. The axes are effect, variable,
            batch and stratum, of which the last has length 1 if the strata are alike.
        precision: Its axes are (variable, batch, leaf).
        scores: Its axes are (variable, column, batch, leaf). Each column is solved for.
    """
    variables, columns = scores.shape[:2]
    form = np.concatenate([np.eye(variables)[..., None, None] * precision, scores], axis=1)[None]
    steps = []
    for tier in tiers:
        step = _Elimination(form, columns)
        steps.append(step)
        for loading in tier.own(loadings, tier.passing):
            step.take_out_passing(loading)
        for loading in tier.own(loadings, tier.lasting):
            (step.add_lasting if len(form) > 1 else step.take_out_passing)(loading)
        form = tier.gather(*step.take_out_border())
    values = np.zeros(form[:, :, :columns].shape)
    for tier, step in zip(tiers[::-1], steps[::-1], strict=True):
        values = tier.inherit(values)
        step.add_effects(values)
    explained = np.sum([step.explained for step in steps], axis=0)
    return Integral(explained, np.sum([step.log_determinant for step in steps], axis=0), values[0])
