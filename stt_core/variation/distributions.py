"""Continuous distributions of one variable, set by their mean and spread on the natural scale."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.names import Setting
from stt_core.quantities import Array, Values, as_setting, by_value
from stt_core.variation.pointwise import number_at, sweep_shape
from stt_core.variation.rules import normal_nodes

_NEARLY_NORMAL_CV2 = 1e-10  # A gamma distribution with a smaller CV² is taken as normal.


def spread_field() -> Any:
    """Return an attrs field for one of the several optional ways to state the spread."""
    return attrs.field(default=None, kw_only=True, converter=as_setting, eq=by_value)


@attrs.frozen
class Distribution(SpatialVariation):
    """The distribution of one named variable. A subclass writes ``quantile``.

    Give the mean and exactly one measure of spread, on the variable's natural scale. An array in
    place of any number makes a sweep.

    Inside ``quantile``, each of ``mean``, ``variance``, ``sd`` and ``cv`` is a single number, and
    the variance is above 0. A subclass that sets ``vectorised`` gets them as they were
    given, and must then let arrays of them broadcast against the scores' leading axes.

    Attributes:
        name: The model input that varies.
        mean: Its mean over patches.
        variance: Its variance among patches.
        sd: Its standard deviation.
        cv: Its coefficient of variation, sd/mean.
        normalised_by: A subclass may name the scale on which it is about normal: ``natural``,
            ``cbrt`` or ``log``. Intervals from a survey then work on that scale, and need not
            guess one.
        is_discrete: Whether a subclass has separate values, and so cannot take every variance.
    """

    name: str = attrs.field(validator=attrs.validators.instance_of(str))
    mean: Any = attrs.field(converter=as_setting, eq=by_value)
    variance: Any = spread_field()
    sd: Any = spread_field()
    cv: Any = spread_field()

    # The fields that can state the spread, and whether the variable can never be negative.
    _spreads: ClassVar[tuple[str, ...]] = ("variance", "sd", "cv")
    _positive: ClassVar[bool] = False

    normalised_by: ClassVar[str | None] = None
    is_discrete: ClassVar[bool] = False
    vectorised_methods: ClassVar[tuple[str, ...]] = ("quantile",)

    def __attrs_post_init__(self) -> None:
        subject = f"The {type(self).__name__} distribution of {self.name}"
        stated_spreads = self._stated_spreads()
        if len(stated_spreads) != 1:
            raise InputError(f"{subject} needs exactly one of: {', '.join(self._spreads)}.")
        (measure,) = stated_spreads
        spread = np.asarray(getattr(self, measure))
        is_infinitely_wide = measure in ("shape", "size") and (spread == 0).any()
        if (spread < 0).any() or is_infinitely_wide:
            raise InputError(f"{subject} cannot have a {measure} of {spread.min():g}.")
        if not self._positive:
            return
        mean = np.asarray(self.mean)
        # A relative spread, such as a CV, vanishes with the mean. An absolute one does not.
        is_absolute = measure in ("variance", "sd")
        varies_about_zero = is_absolute and (spread > 0).all() and (mean == 0).any()
        varies_below_zero = (mean < 0).any() and spread.any()
        if varies_about_zero or varies_below_zero:
            raise InputError(
                f"{subject} needs a positive mean, not {mean.min():g}. Try the normal distribution."
            )

    def _stated_spreads(self) -> list[str]:
        return [field for field in self._spreads if getattr(self, field) is not None]

    @abstractmethod
    def quantile(self, scores: Array) -> Array:
        """Turn standard normal scores into the variable's own values.

        Args:
            scores: The scores, along the last axis. A score of 0 stands for the median.

        Returns:
            The values that have the same cumulative probabilities as the scores.
        """

    def values_at(self, scores: Array) -> Array:
        """Apply ``quantile`` at every point of a sweep, whether or not it takes arrays.

        Args:
            scores: Standard normal scores, along the last axis.

        Returns:
            The variable's values, with the sweep's axes first and the scores' axis last.
        """
        if self.vectorised:
            return self.quantile(scores)
        shape = np.broadcast_shapes(sweep_shape(self), scores.shape[:-1])
        scores = np.broadcast_to(scores, (*shape, scores.shape[-1]))
        values = np.empty(scores.shape)
        for point in np.ndindex(shape):
            distribution = self._at_sweep_point(shape, point)
            if distribution.variance > 0:
                values[point] = distribution.quantile(scores[point])
            else:
                values[point] = distribution.mean
        return values

    def _at_sweep_point(self, shape: tuple[int, ...], point: tuple[int, ...]) -> Self:
        """Return the distribution at one point of a sweep, with its spread stated in every way."""
        copy = self.map_settings(lambda _label, value: number_at(value, shape, point))
        variance = float(copy._variance())
        sd = math.sqrt(variance)
        cv = sd / copy.mean if copy.mean else math.inf
        # The class is frozen, but no one else has seen this copy.
        object.__setattr__(copy, "variance", variance)
        object.__setattr__(copy, "sd", sd)
        object.__setattr__(copy, "cv", cv)
        return copy

    @property
    def takes_arrays(self) -> bool:
        return True  # Through values_at.

    @property
    def reach(self) -> float:
        """How many more standard deviations into the upper tail quadrature must go."""
        return 0.0

    def thresholds(self) -> Array | None:
        """Find where the value steps up, if it goes by steps.

        Returns:
            The standard normal score of each step, or ``None`` for a continuous distribution.
        """
        return None

    def correlation_with(self, other: Distribution) -> Callable[[Array], Array] | None:
        """Give the closed form, if there is one, of the correlation under a Gaussian copula.

        Args:
            other: The distribution of another variable.

        Returns:
            A function from the correlation of the two normal scores to that of the variables
            themselves. With ``None``, it is worked out by a series.
        """
        return None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def has_distribution(self) -> bool:
        return True

    def mean_of(self, name: str) -> Array:
        return np.asarray(self.mean)

    def covariance_of(self, first: str, second: str) -> Array:
        return np.asarray(self._variance(), dtype=float)

    def _variance(self) -> Any:
        if self.variance is not None:
            return self.variance
        if self.sd is not None:
            return self.sd**2
        return self._cv2() * self.mean**2

    def _cv2(self) -> Any:
        """Return the squared coefficient of variation."""
        if self.cv is not None:
            return self.cv**2
        squared_mean = np.square(self.mean)
        cv2 = self._variance() / np.where(squared_mean == 0, np.inf, squared_mean)
        # One shared value lets a whole sweep share its quantiles.
        if np.ptp(cv2) <= 1e-14 * cv2.max():
            return cv2.flat[0]
        return cv2

    def rule(self, names: Sequence[str], size: int) -> Rule:
        if not np.any(self._variance()):
            return Rule({self.name: along_points(self.mean)}, np.ones(1), exact=True)
        scores, weights = normal_nodes(size, self.reach)
        return Rule({self.name: self.values_at(scores)}, weights)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        return {self.name: self.values_at(ndtri(uniforms[:, 0]))}

    def rescaled(self, means: Values, variances: Values) -> Self:
        if self.name not in means:
            return self
        spreads: dict[str, Any] = dict.fromkeys(self._spreads, None)
        spreads["variance"] = variances[self.name]
        return attrs.evolve(self, mean=means[self.name], **spreads)

    def _settings(self) -> dict[str, Any]:
        """Return every field that has a value, other than the name."""
        fields = attrs.asdict(self, recurse=False)
        return {key: value for key, value in fields.items() if key != "name" and value is not None}

    def map_settings(self, change: Callable[[str, Any], Any]) -> Self:
        changed = {}
        for key, value in self._settings().items():
            is_numeric = np.asarray(value).dtype.kind in "fiu"
            if is_numeric and not isinstance(value, tuple):
                changed[key] = change(Setting.of(key, self.name), value)
        return attrs.evolve(self, **changed)

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, "name": self.name, **self._settings()}


def along_points(value: Any) -> Array:
    """Add the last axis, along which a rule's points run."""
    return np.asarray(value, dtype=float)[..., None]


def _times_mean(mean: Any, relative: Array) -> Array:
    """Scale points by the mean, with the longer axis innermost, where NumPy's loops are fastest."""
    is_long_sweep = np.size(mean) > relative.shape[-1]
    return np.multiply(along_points(mean), relative, order="F" if is_long_sweep else "C")


@attrs.frozen
class Normal(Distribution):
    """Normal variation, given ``variance``, ``sd`` or ``cv``. It reaches negative values."""

    normalised_by = "natural"
    vectorised = True
    has_quick_rules = True

    def quantile(self, scores: Array) -> Array:
        return along_points(self.mean) + np.sqrt(along_points(self._variance())) * scores


@attrs.frozen
class Lognormal(Distribution):
    """Lognormal variation, given ``variance``, ``sd``, ``cv`` or ``log_variance``.

    ``mean`` is the mean of the variable itself, not of its logarithm.

    Attributes:
        log_variance: The variance of the variable's natural logarithm.
    """

    log_variance: Any = spread_field()

    _spreads = (*Distribution._spreads, "log_variance")
    normalised_by = "log"
    _positive = True
    vectorised = True
    has_quick_rules = True

    def _cv2(self) -> Any:
        if self.log_variance is None:
            return super()._cv2()
        return np.expm1(self.log_variance)

    @property
    def reach(self) -> float:
        # x^2 times the density peaks at a score of twice the log s.d.
        cv2 = np.asarray(self._cv2())
        # One bad member must not spoil a batch.
        largest_cv2 = cv2.max(initial=0, where=np.isfinite(cv2))
        log_sd = np.sqrt(np.log1p(largest_cv2))
        return float(np.ceil(2 * log_sd))

    def correlation_with(self, other: Distribution) -> Callable[[Array], Array] | None:
        for distribution in (self, other):
            # A subclass that writes its own quantile is no longer lognormal.
            if type(distribution).quantile is not Lognormal.quantile:
                return None
        first_cv2 = self._variance() / np.maximum(self.mean, 1e-150) ** 2
        second_cv2 = other._variance() / np.maximum(other.mean, 1e-150) ** 2
        log_sd_product = np.sqrt(np.log1p(first_cv2) * np.log1p(second_cv2))
        cv_product = np.sqrt(first_cv2) * np.sqrt(second_cv2)
        divisor = np.where(cv_product > 0, cv_product, np.inf)
        return lambda latent: np.expm1(latent * log_sd_product) / divisor

    def quantile(self, scores: Array) -> Array:
        log_variance = np.log1p(along_points(self._cv2()))
        relative = np.exp(np.sqrt(log_variance) * scores - log_variance / 2)
        return _times_mean(self.mean, relative)


@attrs.frozen
class Gamma(Distribution):
    """Gamma variation, given ``variance``, ``sd``, ``cv`` or ``shape``.

    Attributes:
        shape: The shape parameter, which is 1/CV².

    Examples:
        The regional mean of N² is the squared mean plus the variance.

        >>> import stt_core as stt
        >>> density = stt.Gamma("N", mean=10, cv=0.5)
        >>> result = stt.decompose(stt.FormulaModel("N^2"), density)
        >>> round(float(result.regional.sel(method="exact")), 2)
        125.0
    """

    shape: Any = spread_field()

    _spreads = (*Distribution._spreads, "shape")
    normalised_by = "cbrt"
    _positive = True
    vectorised = True

    def _cv2(self) -> Any:
        if self.shape is None:
            return super()._cv2()
        return 1 / self.shape

    def sample(self, patches: int, generator: np.random.Generator) -> dict[str, Array]:
        cv2 = self._cv2()
        is_gamma = type(self).quantile is Gamma.quantile  # A subclass may have written its own.
        is_swept = np.ndim(self.mean) > 0 or np.ndim(cv2) > 0
        if not is_gamma or is_swept or cv2 < _NEARLY_NORMAL_CV2:
            return super().sample(patches, generator)
        # This is much faster than inverting the distribution function.
        return {self.name: generator.gamma(1 / cv2, self.mean * cv2, patches)}

    def quantile(self, scores: Array) -> Array:
        from scipy.special import gammainccinv, gammaincinv, ndtr

        cv2 = along_points(self._cv2())
        shape, scores = np.broadcast_arrays(1 / np.maximum(cv2, _NEARLY_NORMAL_CV2), scores)
        # Each half is inverted from its own tail, where small probabilities keep their digits.
        is_upper = scores > 0
        tail = ndtr(-np.abs(scores))
        at_unit_scale = np.empty(scores.shape)
        at_unit_scale[is_upper] = gammainccinv(shape[is_upper], tail[is_upper])
        at_unit_scale[~is_upper] = gammaincinv(shape[~is_upper], tail[~is_upper])
        nearly_normal = 1 + np.sqrt(cv2) * scores
        relative = np.where(cv2 < _NEARLY_NORMAL_CV2, nearly_normal, at_unit_scale / shape)
        return _times_mean(self.mean, relative)
