"""A seeded sample of the audit, and checks that the audit itself can fail."""

import numpy as np
import pytest
from scipy.special import digamma

from audit import reference
from audit.outcomes import audit
from audit.reference import Law, NoAnswerError, Variation
from audit.scoring import Score
from stt_core.averaging import averagers
from stt_core.study import sweeps

SAMPLE = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 200))]


@pytest.mark.parametrize("seed", SAMPLE)
def test_no_study_is_wrong_in_silence(seed, tmp_path):
    outcome = audit(seed, tmp_path)
    assert outcome.score != Score.WRONG_IN_SILENCE, outcome
    assert outcome.compared or outcome.score != Score.RIGHT, outcome


def first_silent_fault(folder, family):
    outcomes = (audit(seed, folder, family) for seed in range(40))
    return next((o for o in outcomes if o.score == Score.WRONG_IN_SILENCE), None)


def test_a_term_that_is_one_percent_off_is_found(monkeypatch, tmp_path):
    true = averagers.nonlinearity
    monkeypatch.setattr(averagers, "nonlinearity", lambda *given: 1.01 * true(*given))
    assert "quadratic" in first_silent_fault(tmp_path, "terms").message


def test_a_traceback_is_a_silent_fault(monkeypatch, tmp_path):
    monkeypatch.delattr(sweeps, "assemble")
    assert "NameError" in first_silent_fault(tmp_path, "sweeps").message


@pytest.mark.parametrize(
    ("law", "function", "expected"),
    [
        (Law("gamma", 6, 12), lambda x: np.exp(-0.3 * x), 1.6**-3),
        (Law("lognormal", 2, 4), lambda x: x**3, 8 * 2**3),
        (Law("normal", 1, 4), lambda x: abs(x - 1), 2 * (2 / np.pi) ** 0.5),
        (Law("uniform", 0, 3), lambda x: np.maximum(x - 1, 0), 1 / 3),
        (Law("beta", 0.5, 0.125), lambda x: np.log(1 - x), digamma(0.5) - digamma(1)),
        (Law("poisson", 3, 3), lambda x: 0.5**x, np.exp(-1.5)),
        (Law("negbin", 2, 4), lambda x: 1.0 * (x == 0), 0.25),
        (Law("two-point", 3, 4), lambda x: 1 / x, 0.6),
    ],
)
def test_the_references_averages_have_their_closed_forms(law, function, expected):
    shift, _ = reference.average(
        lambda values: function(values["x"]), {"x": law.mean}, Variation({"x": law}), [["x"]]
    )
    assert shift + function(law.mean) == pytest.approx(expected, rel=1e-5)


def test_the_references_copula_gives_the_moments_of_two_lognormals():
    laws = {"x": Law("lognormal", 2, 2), "y": Law("lognormal", 3, 4)}
    variation = Variation(laws, {frozenset("xy"): 1.5})
    terms, _ = reference.exact_terms(
        lambda values: np.log(values["x"]) * np.log(values["y"]), {"x": 2, "y": 3}, variation, "xy"
    )
    assert terms[frozenset("xy")] == pytest.approx(np.log(1 + 1.5 / 6), rel=1e-6)


def test_the_reference_has_no_answer_beyond_a_formulas_domain():
    variation = Variation({"x": Law("normal", 1, 1)})
    with np.errstate(invalid="ignore"), pytest.raises(NoAnswerError):
        reference.average(lambda values: np.log(values["x"]), {"x": 1}, variation, [["x"]])
