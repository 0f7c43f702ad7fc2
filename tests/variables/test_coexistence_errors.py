"""Each Monte Carlo error of an invasion, against the spread of its number over seeds."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt

pytestmark = pytest.mark.slow

LOTTERY = stt.FormulaModel(
    {
        "N1": {"adults": "0.75*N1", "larvae": "0.25*exp(E1 - C)*N1"},
        "N2": {"adults": "0.75*N2", "larvae": "0.25*exp(E2 - C)*N2"},
    },
    derived={"E1": "u1 + v1", "E2": "u2 + v2 - 0.15", "C": "log(exp(E1)*N1 + exp(E2)*N2)"},
    time="discrete",
)
AMONG_PATCHES = [stt.Normal("u1", 0, sd=0.3), stt.Normal("u2", 0, sd=0.3)]
AMONG_YEARS = [stt.Normal("v1", 0, sd=0.4), stt.Normal("v2", 0, sd=0.4)]


def over_seeds(count, variation, **options):
    results = [
        stt.coexist(
            LOTTERY,
            stt.Joint(variation),
            over={"v1": "years", "v2": "years"},
            sedentary=["adults"],
            responses={"N1": ["E1", "C"], "N2": ["E2", "C"]},
            seed=seed,
            **options,
        )
        for seed in range(count)
    ]
    return xr.concat(results, "seed")


def assert_errors_are_the_spread(values, errors):
    """Compare each element. The limits leave a normal estimate outside once in 10,000 times."""
    df = values.sizes["seed"] - 1
    spread = values.std("seed", ddof=1).values
    reported = np.sqrt((errors**2).mean("seed")).values
    is_random = spread > 1e-7
    assert is_random.any()
    assert np.all(reported[~is_random] < 1e-6)

    lowest, highest = np.sqrt(np.array(stats.chi2.interval(0.9999, df)) / df)
    ratios = spread[is_random] / reported[is_random]
    assert np.all((lowest < ratios) & (ratios < highest)), ratios


@pytest.fixture(scope="module")
def short_runs():
    factors = {"space": ["u1", "u2"], "years": ["v1", "v2"]}
    variation = AMONG_PATCHES + AMONG_YEARS
    return over_seeds(40, variation, patches=12, burn_in=20, years=24, factors=factors)


@pytest.mark.verifies(
    "coexistence",
    "log_growth_rate_error",
    "growth_rate_error",
    "factor_partition_error",
    "series_partition_error",
    "scale_partition_error",
    "theory_partition_error",
    "exact_partition_error",
)
@pytest.mark.parametrize(
    ("number", "error"),
    [
        ("log_growth_rate", "log_growth_rate_error"),
        ("growth_rate", "growth_rate_error"),
        ("factor_partition", "factor_partition_error"),
        ("series_partition", "series_partition_error"),
        ("scale_partition", "scale_partition_error"),
        ("theory_partition", "theory_partition_error"),
        ("exact_partition", "exact_partition_error"),
    ],
)
def test_the_errors_of_a_short_run_in_space_and_time(short_runs, number, error):
    assert_errors_are_the_spread(short_runs[number], short_runs[error])


@pytest.fixture(scope="module")
def runs_of_the_usual_length():
    return over_seeds(12, AMONG_YEARS, parameters={"u1": 0, "u2": 0})


@pytest.mark.parametrize(
    "number", ["log_growth_rate", "growth_rate", "exact_partition", "theory_partition"]
)
def test_the_errors_in_random_years_at_the_usual_length(runs_of_the_usual_length, number):
    runs = runs_of_the_usual_length
    assert_errors_are_the_spread(runs[number], runs[f"{number}_error"])


@pytest.fixture(scope="module")
def runs_with_separate_competition():
    """Each species has its own C, so a resident's weight depends on the state of the run."""
    plants = stt.FormulaModel(
        {"N1": {"total": "N1*(0.5 + exp(E1 - C1))"}, "N2": {"total": "N2*(0.5 + exp(E2 - C2))"}},
        derived={
            "E1": "1 + v1",
            "E2": "1 + v2",
            "C1": "log(1 + exp(E1)*N1 + 0.3*N2)",
            "C2": "log(1 + exp(E2)*N2 + 0.3*N1)",
        },
        time="discrete",
    )
    results = [
        stt.coexist(
            plants,
            stt.Joint(AMONG_YEARS),
            over="years",
            responses={"N1": ["E1", "C1"], "N2": ["E2", "C2"]},
            burn_in=30,
            years=1024,
            seed=seed,
        )
        for seed in range(12)
    ]
    return xr.concat(results, "seed")


@pytest.mark.parametrize("number", ["exact_partition", "theory_partition"])
def test_the_errors_include_the_chance_in_the_residents_weights(
    runs_with_separate_competition, number
):
    runs = runs_with_separate_competition
    assert_errors_are_the_spread(runs[number], runs[f"{number}_error"])
