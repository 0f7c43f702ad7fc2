import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import stt_core as stt


def regional(formula, variation, method="exact", **options):
    result = stt.decompose(stt.FormulaModel(formula), variation, methods=method, **options)
    return result.regional.item()


@pytest.mark.parametrize(
    ("variation", "expected"),
    [
        (stt.Normal("x", 2, sd=1.5), np.exp(-2 + 1.5**2 / 2)),
        (stt.Gamma("x", 2, shape=3), (1 + 2 / 3) ** -3),
        (stt.Gamma("x", 2, shape=0.05), 41**-0.05),
        (stt.Gamma("x", 2, cv=0), np.exp(-2)),
        (stt.Poisson("x", 2), np.exp(2 * np.expm1(-1))),
        (stt.NegativeBinomial("x", 2, size=0.5), (1 - 4 * np.expm1(-1)) ** -0.5),
        (stt.TwoPoint.between("x", 0, 4, p_high=0.25), 0.75 + np.exp(-4) / 4),
        (stt.from_scipy("x", stats.uniform(0, 2)), -np.expm1(-2) / 2),
        (stt.from_scipy("x", stats.Uniform(a=0, b=2)), -np.expm1(-2) / 2),
        (stt.from_scipy("x", stats.binom(5, 0.3)), (0.7 + 0.3 / np.e) ** 5),
    ],
)
def test_each_distribution_has_its_laplace_transform(variation, expected):
    assert regional("exp(-x)", variation) == pytest.approx(expected, rel=1e-8)
    assert regional("exp(-x)", variation, "monte-carlo") == pytest.approx(expected, rel=1e-2)


def test_a_heavy_lognormal_tail():
    variation = stt.Lognormal("x", 2, log_variance=4)
    assert regional("x^3", variation) == pytest.approx(8 * np.exp(12), rel=1e-7)
    law = stats.lognorm(2, scale=2 * np.exp(-2))
    expected = integrate.quad(lambda u: law.ppf(u) / (1 + law.ppf(u)), 0, 1)[0]
    assert regional("x/(1 + x)", variation) == pytest.approx(expected, rel=1e-7)


LAWS = {
    "gamma": lambda name: stt.Gamma(name, 3, cv=1.2),
    "lognormal": lambda name: stt.Lognormal(name, 2, cv=1),
    "negbin": lambda name: stt.NegativeBinomial(name, 2, size=2),
    "two-point": lambda name: stt.TwoPoint(name, 2, cv=0.5),
}


@pytest.mark.parametrize(
    ("first", "second"), list(itertools.combinations_with_replacement(LAWS, 2))
)
def test_the_stated_covariance_holds_on_the_natural_scale(first, second):
    x = LAWS[first]("x")
    y = LAWS[second]("y")
    both = stt.Joint([x, y], {("x", "y"): -0.6})
    assert regional("x*y", both) == pytest.approx(x.mean * y.mean - 0.6, rel=1e-6)
    drawn = both.sample(200_000, np.random.default_rng(1))
    assert np.cov(drawn["x"], drawn["y"])[0, 1] == pytest.approx(-0.6, abs=0.06)


def test_impossible_covariances_are_refused():
    model = stt.FormulaModel("x*y*z")
    ones = dict.fromkeys("xyz", 1)
    with pytest.raises(stt.InputError, match="correlation of 2"):
        stt.decompose(model, stt.Moments(ones, ones, {"x,y": 2}))
    with pytest.raises(stt.InputError, match="impossible together"):
        stt.decompose(model, stt.Moments(ones, ones, {"x,y": 0.9, "y,z": 0.9, "x,z": -0.9}))
    with pytest.raises(stt.InputError, match=r"can only run from -0\.2"):
        regional(
            "x*y", stt.Joint([stt.Lognormal(n, 1, cv=2) for n in "xy"], correlations={"x,y": -0.5})
        )
