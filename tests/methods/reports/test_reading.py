"""What a person sees: in a notebook, in the report and in the terminal."""

import re
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import stt_core as stt
from stt_core.quantities import decimals_for, format_rounded
from stt_methods.reports.grounds import grounds
from stt_methods.reports.typeset import typeset


@pytest.mark.slow
def test_the_notebook_shows_findings_and_figures(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[3] / "docs/first-steps.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    parts, survey, figure = (output.data for output in outputs if "data" in output)
    assert "Spatial variation lowers regional uptake" in parts["text/html"]
    assert "image/svg+xml" in parts["text/html"]
    assert all(words in survey["text/html"] for words in ("behind the counts", "xr-wrap"))
    assert "image/png" in figure
    assert not any(re.search("widget|None", output.get("text", "")) for output in outputs)


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("S*L*exp(-a*L)", "S·L·exp(−a·L)"),
        ("r*R*(1 - R/K)", "r·R·(1−R/K)"),
        ("-alpha*x^-2 + y**(a + b)^2", "−α·x−2+y(a+b)2"),
        ("interp(T, [1, 2], [3, 4])", "interp(T,[1,2],[3,4])"),
    ],
)
def test_formulas_are_set_as_written(formula, shown):
    assert re.sub("<.*?>", "", typeset(formula)) == shown


@pytest.mark.parametrize(
    ("numbers", "shown"),
    [
        ((-0.823456, -1.18123, -0.58321), ["-0.82", "-1.18", "-0.58"]),
        ((334.91, 127.2, 512.9), ["330", "130", "510"]),
        ((352.1, 181.2, 2612.9), ["350", "180", "2610"]),
        ((0.0123, -40.2, 95.1), ["0.012", "-40", "95"]),
        ((1.1534e-7, 0.81e-7, 1.72e-7), ["1.15e-07", "8.1e-08", "1.72e-07"]),
    ],
)
def test_numbers_are_rounded_to_their_interval(numbers, shown):
    assert [
        format_rounded(number, decimals_for(*numbers[1:], numbers[0])) for number in numbers
    ] == shown


def test_the_report_says_which_checks_passed():
    generator = np.random.default_rng(1)
    site = np.arange(60) // 3
    survey = {"site": site, "N": generator.poisson(generator.lognormal(0.5, 0.7, 20)[site])}

    def outcomes(highest, **declared):
        x = np.linspace(0.1, highest, 30)
        fit = stt.Likelihood({"a": "a*N/(1 + b*N)", "b": "a*N"}, "y")
        steps = [
            stt.Step(fit, {"N": x, "y": x / (1 + x) + generator.normal(0, 0.01, 30)}),
            stt.Step(stt.Components("N", "site", acts_at="site", **declared), survey),
        ]
        result = stt.analyse(*steps, intervals=200)["result"]
        return {ground.topic: ground.outcome for ground in grounds(result)}

    assert set(outcomes(12, error="poisson").values()) == {"passed"}
    poor = outcomes(1)
    assert (poor["Counts"], poor["Range of the fit"], poor["Distribution"]) == (
        "warning",
        "warning",
        "not checked",
    )


@pytest.mark.parametrize(
    "model", [stt.FormulaModel("x/(10 + x)"), stt.FunctionModel(lambda x: x / (10 + x))]
)
def test_a_pole_at_a_negative_density_is_no_kink(model):
    assert (
        "kink" not in stt.decompose(model, stt.Moments({"x": 21.5}, {"x": 180})).attrs["warnings"]
    )


def test_a_demo_leads_with_its_finding_and_fits_a_screen(cli, tmp_path):
    done = cli("demo", "caddisfly", "--out", tmp_path)
    assert done.out.splitlines()[1].startswith("Spatial variation lowers the equilibrium")
    assert len((done.out + done.err).splitlines()) <= 32
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("not from field data") == 1
    assert (
        page.index("lowers the equilibrium")
        < page.index("What this rests on")
        < page.index("Contents")
    )
    assert "report.html" in (tmp_path / "0-start-here.txt").read_text()
    assert "== fit ==" in cli("run", tmp_path, "--verbose").out


def test_each_derived_quantity_has_its_own_line():
    lines = typeset("A*B where A = x + 1; B = (C where C = 2)").split("<br>")
    shown = [re.sub("<.*?>|&.*?;", "", line) for line in lines]
    assert shown == ["A·B", "whereA=x+1", "andB=(CwhereC=2)"]
