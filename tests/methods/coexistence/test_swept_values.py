"""Each value of a sweep gives what the study with that value gives, however it is run."""

import itertools

import numpy as np
import pytest

import stt_core as stt
import stt_registry
from stt_methods.coexistence import question

PATCHES = '[[variation]]\nmeans.h = 1\nvariances.h = 0.3\ndistribution = "gamma"\n'
YEARS = """[[variation]]
over = "years"
means.e = 0
variances.e = "0.1 + c^2"
distribution = "normal"
"""
FRESH = PATCHES + 'over = "patches and years"\n'
RECORD = """[data.record]
file = "record.csv"
[[variation]]
columns.e = "e"
over = "years"
order = "recorded"
"""
PAIR = 'species = ["A", "B"]\n'
RICKERS = 'A = "A*exp(c - A - 0.6*B{0})", B = "B*exp(0.8*c - B - 0.5*A{1})"'
SEEDS = 'N = "c*S + 1.5*N/(1 + N)", S = "0.3*S + 0.4*N/(1 + N)"'

# The states, the variation, the question's keys and the values of c.
STUDIES = {
    "a state that is negative at some values": (
        'x = "0.4*x + c*h", N = "N*exp(0.3 + 0.05*x^2 - N)"',
        PATCHES,
        "species = ['N']\npatches = 30",
        [-2, -1, 0, 1, 2],
    ),
    "the same, with the positive values first": (
        'x = "0.4*x + c*h", N = "N*exp(0.3 + 0.05*x^2 - N)"',
        PATCHES,
        "species = ['N']\npatches = 30",
        [2, 1, -1],
    ),
    "a negative state in a constant world": (
        'x = "0.4*x + c", N = "N*exp(0.3 + 0.1*x - N)"',
        "",
        "species = ['N']",
        [1, -1, 2],
    ),
    "a signed state with a pattern": (
        'x = "0.9*x - 0.1*h", N = "N*exp(0.3 + 0.1*x^2 - N)"',
        PATCHES + '[[variation]]\nmeans.x = "c"\nvariances.x = 0.1\ndistribution = "normal"\n',
        "species = ['N']\npatches = 30\nburn_in = 3\nyears = 3",
        [5, 0.1],
    ),
    "a seed bank that is a stage at some values": (SEEDS, "", "species = ['N']", [0, 0.3, 0.6]),
    "immigration at some values": ('N = "c + 2*N/(1 + N)"', "", "", [0, 0.2]),
    "a state that appears at some values": (
        'P = "0.5*P + c", N = "N*exp(1 - N - P)"',
        "",
        "species = ['N']\ninitial.P = 0",
        [0, 0.1, 0.3],
    ),
    "a term that rounds away at some values": (
        'N = "1.1*N/(1 + N) + 1 - exp(-max(c, 0)*N)"',
        "",
        "",
        [-1, 0.5],
    ),
    "equilibria, cycles and chaos": (RICKERS.format("", ""), "", PAIR, [0.1, 1, 2.2, 2.6, 3.2]),
    "a stated span": (RICKERS.format("", ""), "", PAIR + "years = 7", [0.1, 1, 2.2]),
    "a stated burn-in": (RICKERS.format("", ""), "", PAIR + "burn_in = 200", [0.1, 1, 2.2]),
    "a resident that dies out at some values": (
        'A = "A*exp(c - A - 0.2*B)", B = "B*exp(0.5 - B - 0.2*C)", C = "C*exp(0.4 - C - 0.1*A)"',
        "",
        'species = ["A", "B", "C"]\nyears = 3\nmost_years = 48',
        [-2, 0.5, -0.7],
    ),
    "a resident that dies out in random years": (
        'A = "A*exp(c + e - A)", B = "B*exp(0.5 + e - B - 0.2*C)", C = "C*exp(0.4 - C - 0.1*A)"',
        YEARS,
        'species = ["A", "B", "C"]',
        [-1, 0.5, -0.1],
    ),
    "random years": (RICKERS.format(" + e", " - e"), YEARS, PAIR, [0.03, 0.4, 1.5]),
    "patches that differ": (
        RICKERS.format(" + 0.3*h", ""),
        PATCHES,
        PAIR + "patches = 120\nretention = 0.9",
        [0.2, 1, 2.1],
    ),
    "patches that are new each year": (
        RICKERS.format(" + 0.3*h", ""),
        FRESH,
        PAIR + "patches = 100\nretention = 0.5\nmost_years = 300",
        [0.05, 1, 2.3],
    ),
    "a variance that is 0 at one value": (
        RICKERS.replace("c", "0.9").format(" + 0.3*h", " + e"),
        PATCHES.replace("0.3", '"c"') + YEARS.replace("0.1 + c^2", "c"),
        PAIR + "patches = 8",
        [0, 0.3, 0.6],
    ),
    "patches and years": (
        RICKERS.format(" + 0.3*h", " + e"),
        PATCHES + YEARS,
        PAIR + "patches = 8\nretention = 0.5",
        [0.05, 1.2],
    ),
    "seasons": (RICKERS.format(" + sin(t)", ""), "", PAIR + "years = 10", [0.05, 1, 1.8]),
    "seasons, after a stated burn-in": (
        RICKERS.format(" + sin(t)", ""),
        "",
        PAIR + "burn_in = 50",
        [0.05, 1.8],
    ),
    "recorded years": (RICKERS.format(" + e", " - e"), RECORD, PAIR, [0.05, 1]),
    "a resource with no limit at some values": (
        'R = "c*R*exp(-A - B) + 1", A = "A*R/(1 + 2*A)", B = "0.9*B*R/(1 + 2*B)"',
        "",
        PAIR,
        [0.5, 2],
    ),
}


def run(folder, heading, states, variation, keys, value):
    """Run a study at one value of c, or as a sweep of a list of them."""
    is_sweep = isinstance(value, list)
    (folder / "record.csv").write_text("e\n0.5\n-0.9\n0.2\n0.1\n-0.3\n0.7\n-0.4\n")
    (folder / "study.toml").write_text(
        f'format = 1\n[model]\ntime = "discrete"\nstates = {{ {states} }}\n'
        + ("" if is_sweep else f"parameters.c = {value}\n")
        + f"{variation}[{heading}]\nseed = 3\n{keys}\n"
        + (f"[sweep]\nc = {value}\n" if is_sweep else "")
    )
    return stt_registry.run_study(folder / "study.toml", progress=False)[heading]


def assert_each_value_equals_its_own_run(folder, heading, states, variation, keys, values):
    swept = run(folder, heading, states, variation, keys, values)
    headline = "log_growth_rate" if heading == "coexistence" else "density"
    for value in values:
        part = swept.sel(c=value)
        try:
            alone = run(folder, heading, states, variation, keys, value)
        except stt.InputError:
            assert part[headline].isnull().all()
            continue
        for name, expected in alone.data_vars.items():
            if expected.dtype.kind in "fib":
                actual = part[name].broadcast_like(expected).astype(float)
                message = f"{name} at c = {value}"
                np.testing.assert_allclose(actual, expected, 1e-7, 1e-9, err_msg=message)


@pytest.mark.parametrize("name", STUDIES)
def test_each_value_of_an_invasion_equals_its_own_run(tmp_path, name):
    assert_each_value_equals_its_own_run(tmp_path, "coexistence", *STUDIES[name])


def test_each_value_of_a_simulation_equals_its_own_run(tmp_path):
    states, variation, _, values = STUDIES["a state that is negative at some values"]
    keys = "patches = 30\nsteps = 6"
    assert_each_value_equals_its_own_run(tmp_path, "simulation", states, variation, keys, values)


def test_values_that_settle_at_different_times_still_run_side_by_side(tmp_path, monkeypatch):
    blocks = []
    ask_invasion = question.ask_invasion

    def recording(estimates, settings):
        blocks.append(estimates.sweep.shape)
        return ask_invasion(estimates, settings)

    monkeypatch.setattr(question, "ask_invasion", recording)
    swept = run(tmp_path, "coexistence", *STUDIES["equilibria, cycles and chaos"])
    assert blocks == [(5,)]
    assert len(np.unique(swept.years)) > 1
    assert len(np.unique(swept.measured_years)) > 1


GROWTH = {
    "Ricker": "{N}*exp({r} - {N} - {a}*{M})",
    "Beverton-Holt": "{N}*exp({r})/(1 + {N} + {a}*{M})",
    "with survivors": "{N}*(0.7 + 0.3*exp({r})/(1 + {N} + {a}*{M}))",
}
WORLDS = {
    "constant": ("", "0", ""),
    "patches": (PATCHES, "0.4*h", "patches = 20"),
    "fresh": (FRESH, "0.4*h", "patches = 5"),
    "years": (YEARS, "0.5*e", ""),
    "record": (RECORD, "e", ""),
    "seasons": ("", "cos(0.7*t)", ""),
}
SPANS = ["", "burn_in = 30", "years = 20", "most_years = 100"]


@pytest.mark.slow
@pytest.mark.parametrize(("world", "span"), list(itertools.product(WORLDS, SPANS)))
def test_random_communities_equal_their_own_runs(tmp_path, world, span):
    generator = np.random.default_rng([list(WORLDS).index(world), SPANS.index(span)])
    variation, forcing, keys = WORLDS[world]
    first, second = (GROWTH[name] for name in generator.choice(list(GROWTH), 2))
    strengths = generator.uniform(0.2, 1.4, 2).round(2)
    first = first.format(N="A", M="B", r=f"c + {forcing}", a=strengths[0])
    second = second.format(N="B", M="A", r="0.6 + 0.2*x", a=strengths[1])
    states = f'A = "{first}", B = "{second}", x = "0.5*x + c - 0.3"'
    keys = f"{PAIR}{keys}\n{span}\nretention = {generator.choice([0, 0.6])}"
    values = sorted(generator.uniform(-0.5, 1.9, 4).round(3).tolist())
    assert_each_value_equals_its_own_run(tmp_path, "coexistence", states, variation, keys, values)
