"""New data for a least-squares fit, by the wild bootstrap (Wu 1986).

Each independent unit's residuals are multiplied by one random number. So the draws allow for errors
whose size differs among rows, and for rows that come in clusters. Unlike resampling they keep the
design whole, which matters with a few treatments or a few sites.
"""

from __future__ import annotations

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.fitting.candidate import Candidate
from stt_methods.fitting.kinks import nudges


@attrs.frozen(eq=False)
class WildBootstrap:
    """A fit's values and residuals, from which new responses are drawn.

    Attributes:
        fitted: The fitted value of each row.
        residuals: Those that each unit would have if the fit had left it out, on the scale where
            errors add. A fit's own residuals are too small, most of all where a unit has much
            leverage.
        units: The number of each row's independent unit, from 0.
        df: The degrees of freedom of Student's t, which the draws follow.
        family: The name of the errors' distribution.
    """

    fitted: Array
    residuals: Array
    units: Codes
    df: int
    family: str

    @classmethod
    def of(cls, candidate: Candidate, units: Codes) -> WildBootstrap:
        """Set up the bootstrap. ``units`` numbers each row's independent unit, from 0."""
        fitted, residuals, slopes = _linearise(candidate)
        basis = _orthonormal_basis(slopes)
        unit_count = int(units.max()) + 1
        left_out_residuals = _leave_unit_out_residuals(residuals, basis, units)
        jackknife_factor = np.sqrt((unit_count - 1) / unit_count)
        if unit_count == len(units):  # Each row is a unit.
            df = unit_count - basis.shape[1]
        else:
            df = unit_count - 1
        return cls(
            fitted=fitted,
            residuals=left_out_residuals * jackknife_factor,
            units=units,
            df=max(df, 1),
            family=candidate.problem.family.name,
        )

    def responses(self, count: int, generator: np.random.Generator) -> Array:
        """Draw new responses (draw, row). Their spread is itself drawn, as in Student's t."""
        spread = np.sqrt(self.df / generator.chisquare(self.df, (count, 1)))
        multipliers = generator.standard_normal((count, self.units.max() + 1)) * spread
        if self.family == "gamma":
            # The responses stay positive, and keep the fitted values as their means.
            log_variances = np.log1p((spread * self.residuals) ** 2)
            scores = (multipliers / spread)[:, self.units] * np.sign(self.residuals)
            log_errors = np.sqrt(log_variances) * scores - log_variances / 2
            return np.asarray(self.fitted * np.exp(log_errors))
        errors = multipliers[:, self.units] * self.residuals
        if self.family == "lognormal":
            return np.asarray(self.fitted * np.exp(errors.clip(-50, 50)))
        return np.asarray(self.fitted + errors)


def _linearise(candidate: Candidate) -> tuple[Array, Array, Array]:
    """Return the fitted values, the residuals, and their change (row, parameter) over a nudge."""
    problem = candidate.problem
    # Slopes at a cusp are infinite, and would give its rows all the leverage.
    if candidate.point_off_kink is None:
        centre = candidate.point
    else:
        centre = candidate.point_off_kink
    steps = np.diag(nudges(problem, centre))
    points = np.vstack([candidate.point, centre, centre + steps, centre - steps])
    means = problem.predict(points[:, None])[:, 0]
    with np.errstate(all="ignore"):
        residuals = problem.family.residuals(means)
        changes_from_centre = residuals[2:] - residuals[1]
    forwards, backwards = np.split(changes_from_centre, 2)
    slopes = np.where(np.isfinite(forwards), forwards, -backwards)
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0).T
    return means[0], residuals[0], slopes


def _orthonormal_basis(slopes: Array) -> Array:
    """Return a basis (row, direction) for the ways that parameters can move the fitted values."""
    lengths = np.linalg.norm(slopes, axis=0)
    unit_slopes = slopes / np.where(lengths > 0, lengths, 1)
    basis, singular_values, _ = np.linalg.svd(unit_slopes, full_matrices=False)
    return np.asarray(basis[:, singular_values > 1e-7])


def _leave_unit_out_residuals(residuals: Array, basis: Array, units: Codes) -> Array:
    """Return each row's residual from a linearised fit that leaves out the row's unit.

    For a unit with residuals e and rows Q of the basis, those are e + Q·(I - Q'Q)⁻¹·Q'e.
    """
    unit_count = int(units.max()) + 1
    rank = basis.shape[1]
    leverage = np.zeros((unit_count, rank, rank))
    scores = np.zeros((unit_count, rank))
    np.add.at(leverage, units, basis[:, :, None] * basis[:, None])
    np.add.at(scores, units, basis * residuals[:, None])
    # A unit that alone fixes a parameter has no residual there, so that direction is skipped.
    inverse = np.linalg.pinv(np.eye(rank) - leverage, 1e-6, hermitian=True)
    shifts = np.vecdot(inverse, scores[:, None])
    return np.asarray(residuals + np.vecdot(basis, shifts[units]))
