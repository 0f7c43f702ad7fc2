"""A stranger's questions, layouts, readers, writers, commands and keys can do all that ours can."""

import runpy
from types import SimpleNamespace

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stt_core as stt
import stt_registry
from stt_core import plot
from stt_registry import hookimpl, registry
from stt_registry.checks import check_question
from stt_registry.toolkit.studies import StepKeys, TableKeys

GROWTH = stt.FormulaModel("r*N/(1 + N)", parameters={"r": 3}, time="discrete", states="N")


@attrs.frozen(kw_only=True)
class Sparse(stt.Question):
    variable: str = stt.key("N", "The input.")
    below: float = stt.key(1.0, "The threshold.")

    def answer(self, model, variation):
        rule = variation.rule([self.variable], 200)
        return xr.Dataset({"share": rule.weights @ (rule.points[self.variable] < self.below)})


@attrs.frozen(kw_only=True)
class Gain(stt.Question):
    at: list[float] = stt.key((1.0, 3.0), "The densities.")

    def answer(self, model, variation):
        gain = model.evaluate({"N": np.array(self.at)})["value"]
        return xr.Dataset({"gain": ("at", gain), "grows": gain[0] > 1.4}, {"at": list(self.at)})


@attrs.frozen(kw_only=True)
class Doubled(TableKeys):
    doubled: str | None = stt.key(None, "A column to double.")

    def prepare(self, source, table):
        return source.assign(**{self.doubled: 2 * source[self.doubled]}) if self.doubled else source


@attrs.frozen(kw_only=True)
class Sole(StepKeys):
    extends = "variation"
    sole: str | None = stt.key(None, "The one column, which is N.")

    def estimator(self, entry, study):
        return stt.SampleMoments({"N": self.sole}) if self.sole else None


def greet(name: str, times: int = 1):
    """Say hello."""
    print(f"hello {name}" * times)


def gain_figures(result):
    from matplotlib.figure import Figure

    figure = Figure()
    figure.add_subplot().plot(result["at"], result.gain)
    return {"The gain at each density.": figure}


def gain_summary(result):
    return stt.Summary("The gain rises.", {}, result.gain.to_dataframe().reset_index())


OFFERS = {
    "stt_questions": {"sparse": Sparse, "gain": Gain},
    "stt_layouts": {
        "gain": stt.Layout(
            variables={"gain": "at"}, headlines="gain", summary=gain_summary, figures=gain_figures
        )
    },
    "stt_readers": {".rows": pd.read_json},
    "stt_writers": {".names": lambda results, path: path.write_text(" ".join(results))},
    "stt_commands": {"greet": greet},
    "stt_keys": {"doubled": Doubled, "sole": Sole},
}


def plugin_of(offers):
    def hook(offer):
        return hookimpl(lambda: offer)

    return SimpleNamespace(**{name: hook(offer) for name, offer in offers.items()}, __name__="x")


@pytest.fixture(autouse=True)
def _installed():
    registry.cache_clear()
    registry().add_plugin(plugin_of(OFFERS), "stranger")
    assert not registry().problems
    yield
    registry.cache_clear()


@pytest.fixture
def patches():
    N = np.random.default_rng(0).gamma(2, np.repeat([0.6, 1.5], 200))
    return pd.DataFrame({"N": N, "year": np.repeat([2001, 2002], 200)})


STUDY = """
    model.formula = "N/(1 + N)"
    variation.method = "sample"
    averaging = { intervals = 1000, by = "year", keep_draws = true }
    sparse.below = 1.5
"""


def test_a_share_has_the_interval_of_a_proportion_in_each_group(study, patches):
    sparse = study(STUDY, patches=patches)["sparse"]
    shares = (patches.N < 1.5).groupby(patches.year).mean().to_numpy()
    np.testing.assert_allclose(sparse.share, shares)
    wilson = [stats.binomtest(round(200 * p), 200).proportion_ci(method="wilson") for p in shares]
    np.testing.assert_allclose(sparse.share_interval, wilson, atol=0.015)
    width = sparse.share_difference_interval.sel(year=2002, other_year=2001).diff("bound").item()
    assert width == pytest.approx(2 * 1.96 * np.sqrt(shares @ (1 - shares) / 200), rel=0.1)
    assert sparse.share_draws.sizes == {"year": 2, "draw": 1000}


def test_a_question_is_printed_saved_and_reported(cli, study, patches, tmp_path):
    done = cli("run", study.write(STUDY, patches=patches), "--out", tmp_path / "out")
    assert "the share runs from" in done.out.splitlines()[0]
    assert {"share", "lower", "upper", "year"} <= set(pd.read_csv(tmp_path / "out/sparse.csv"))
    assert plot.figures(stt.load(tmp_path / "out/sparse.nc"))
    assert "Differences in share" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("sparse.belw = 1", "Did you mean 'below'"),
        ('sparse.below = "x"', "must be a finite number"),
    ],
)
def test_its_keys_are_checked(study, patches, keys, message):
    with pytest.raises(stt.InputError, match=message):
        study(STUDY.replace("sparse.below = 1.5", keys), patches=patches)


def test_a_question_meets_the_draws_of_parameters_and_the_points_of_a_sweep():
    known = {"model": GROWTH, "variation": stt.Gamma("N", 2, cv=0.5), "questions": {"gain": Gain()}}
    drawn = stt.analyse(parameters={"r": {"value": 3, "se": 0.2}}, **known)["gain"]
    ends = np.outer([1 / 2, 3 / 4], stats.norm(3, 0.2).interval(0.95))
    np.testing.assert_allclose(drawn.gain_interval, ends, rtol=1e-3)
    assert drawn.grows_share == pytest.approx(stats.norm(3, 0.2).sf(2.8), abs=1e-3)
    assert stt.summarise(drawn).finding == "The gain rises."
    assert list(plot.figures(drawn)) == ["The gain at each density."]
    swept = stt.analyse(parameters={"r": np.array([2.0, 4.0])}, **known)["gain"]
    np.testing.assert_allclose(swept.gain.transpose("at", "r"), [[1, 2], [1.5, 3]])


def test_a_sweep_with_intervals_equals_separate_runs(patches):
    def run(r):
        options = {"parameters": {"r": r}, "intervals": 50, "questions": {"s": Sparse()}}
        return stt.analyse(model=GROWTH, variation=stt.Sample(patches), **options)["s"]

    swept = run(np.array([2.0, 4.0]))
    np.testing.assert_allclose(swept.share_interval.sel(r=4), run(4.0).share_interval)


def test_a_registered_question_can_be_asked_by_its_keys(patches):
    given = {"model": GROWTH, "variation": stt.Sample(patches)}
    results = stt.analyse(questions={"sparse": {"below": 2}, "dynamics": {}}, **given)
    assert results["sparse"].share == pytest.approx((patches.N < 2).mean())
    assert results["equilibria"].equals(stt.analyse(dynamics={}, **given)["equilibria"])
    with pytest.raises(stt.InputError, match="Did you mean 'sparse'"):
        stt.analyse(questions={"spars": {}}, **given)


def test_the_bundled_questions_are_questions_too():
    question = registry().items["question"]["dynamics"]()
    answer = question.answer(GROWTH, stt.Gamma("N", 2, cv=1e-6))
    assert answer.density.max() == pytest.approx(3 - 1)


def test_a_layout_is_enforced():
    with pytest.raises(ValueError, match="needs the variable gain"):
        stt.make_result("gain", xr.Dataset())


def test_a_reader_serves_every_route_and_its_table_can_be_reshaped(cli, patches, tmp_path):
    patches.to_json(path := tmp_path / "patches.rows", double_precision=15)
    late = patches.N[patches.year == 2002]
    np.testing.assert_allclose(stt.read_table(path, where={"year": 2002}).N, late)
    out = tmp_path / "out.nc"
    assert not cli(
        "decompose", path, "--formula", "N^2", "--where", "year=2002", "--out", out
    ).status
    np.testing.assert_allclose(stt.load(out).transition, late.var(ddof=0))


def test_added_keys_act_in_files_and_become_options(cli, study, patches, tmp_path):
    text = 'data.t.doubled = "x"\nmodel.formula = "N^2"\nvariation.sole = "x"'
    result = study(text, t={"x": patches.N})["result"]
    np.testing.assert_allclose(result.transition, 4 * patches.N.var(ddof=0))
    assert {"--doubled", "--sole"} <= set(cli("decompose", "--help").out.split())


def test_a_writer_gets_every_part(cli, study, patches, tmp_path):
    assert not cli("run", study.write(STUDY, patches=patches), "--out", tmp_path / "a.names").status
    assert (tmp_path / "a.names").read_text() == "result sparse variation"


def test_commands_and_all_the_rest_are_listed(cli):
    assert cli("greet", "you", "--times", 2).out == "hello youhello you\n"
    assert "Say hello." in cli("--help").out
    listed = set(cli("list").out.replace(",", " ").split())
    assert {"sparse", "gain", ".rows", ".names", "greet", "coexistence", ".html"} <= listed


def test_a_question_cannot_take_a_sections_name():
    registry().add_plugin(plugin_of({"stt_questions": {"model": Sparse}}), "other")
    assert "Give that question another name" in registry().problems[0]


@attrs.frozen(kw_only=True)
class Unseeded(stt.Question):
    def answer(self, model, variation):
        return xr.Dataset({"x": variation.sample(5, np.random.default_rng())["N"].mean()})


def test_check_passes_sound_questions_and_fails_one_that_does_not_repeat(cli, study, patches):
    assert [cli("check", name).status for name in ("sparse", "gain", "dynamics")] == [0, 0, 0]
    assert "give --study with [curve]" in cli("check", "curve").err
    path = study.write(f'{STUDY}\ncurve = {{ along = "N", range = [1, 3] }}', patches=patches)
    assert cli("check", "curve", "--study", path).status == 0
    with pytest.raises(AssertionError, match="two runs disagree"):
        check_question(Unseeded(), GROWTH, stt.Gamma("N", 2, cv=0.5))


def test_new_starts_a_question_whose_example_runs(cli, tmp_path):
    assert cli("new", "my-index", "--question", "--dir", tmp_path).status == 0
    kind = runpy.run_path(tmp_path / "stt_my_index/__init__.py")["Crowding"]
    registry().add("question", "my-index", kind, "new")
    answer = stt_registry.run_study(tmp_path / "example")["my-index"]
    by_year = pd.read_csv(tmp_path / "example/patches.csv").groupby("year").N
    np.testing.assert_allclose(answer.mean_crowding, by_year.apply(lambda N: N @ N / N.sum()))
