import numpy as np
import pandas as pd
import pytest

import stt_core as stt
import stt_registry


def test_a_study_on_the_two_damselfish_tables(real_data, tmp_path):
    (tmp_path / "study.toml").write_text(f"""
        format = 1
        model.formula = "a*S/(1 + a/b*S)"
        data.recruitment.file = '{real_data}/damselfish-recruitment.csv'
        data.settlement = {{ file = '{real_data}/damselfish-settlement.csv', units = "site/pulse" }}
        fit = {{ data = "recruitment", response = "surv/area*1000", columns.S = "init/area*1000" }}
        variation = {{ data = "settlement", columns.S = "density" }}
        averaging.intervals = 300
    """)
    results = stt_registry.run_study(tmp_path / "study.toml")
    np.testing.assert_allclose(results["fit"].estimate, [0.6627, 10.126], rtol=5e-5)
    a, b = results["fit"].estimate.values
    settlers = pd.read_csv(real_data / "damselfish-settlement.csv").density
    exact = results["result"].sel(method="exact")
    assert float(exact.regional) == pytest.approx((a * settlers / (1 + a / b * settlers)).mean())
    assert exact.transition_interval[0] < exact.transition < exact.transition_interval[1] < 0
    assert results["result"].attrs["standing"] == ""


@pytest.mark.slow
def test_the_caddisfly_demo_repeats_and_takes_a_users_table(cli, tmp_path):
    demo = cli("demo", "caddisfly", "--out", tmp_path / "demo")
    assert all(number in demo.out for number in ("6.937", "-1.167", "5.770"))
    assert cli("run", tmp_path / "demo/study.toml", "--out", tmp_path / "again.nc").status == 0
    result = stt.load(tmp_path / "demo")
    assert result.identical(stt.load(tmp_path / "again.nc"))
    assert result.transition_interval.shape == (2, 2)
    assert result.attrs["standing"] == "simulated"

    path = tmp_path / "demo/survey.csv"
    survey = pd.read_csv(path).drop(columns="standing")
    assert survey.groupby("riffle").size().tolist() == [2] * 40
    survey.assign(adults=survey.adults * 3).to_csv(path, sep=";", decimal=",", index=False)
    mine = stt_registry.run_study(tmp_path / "demo")["result"]
    np.testing.assert_allclose(mine.transition, 3 * result.transition, rtol=1e-6)
    assert mine.attrs["standing"] == ""
    assert "would be lost" in cli("demo", "caddisfly", "--out", tmp_path / "demo").err


START = 'format = 1\nmodel.formula = "x^2"\ndata.t.file = "t.csv"\n'


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ('title = "x"', "must start with format = 1"),
        ("format = 2", "Upgrade"),
        ("format = 1\n[model", "not valid TOML"),
        (START, "nothing to do"),
        (
            START + "[averaging]\nintervalls = 9",
            r"in \[averaging\] 'intervalls'. Did you mean 'intervals'",
        ),
        (START + '[averaging]\nintervals = "9"', "averaging.intervals must be a whole number"),
        (START + '[[variation]]\ndata = "u"', "Unknown table 'u'"),
        (START + '[[variation]]\ntransform = "log"', "transform has no meaning"),
        (START + '[[variation]]\ncolumns.x = "x"\ndistribution = "gama"', "Did you mean 'gamma'"),
        (START + "model.parameters.b = 1\n[[variation]]", "Unknown parameter 'b'"),
        (START + '[[estimate]]\nestimator = "taylor"\noptions.valu = "x"', "Did you mean 'value'"),
        (START.replace("t.csv", "tt.csv") + "[[variation]]", "Did you mean 't.csv'"),
    ],
)
def test_bad_study_files(tmp_path, text, advice):
    (tmp_path / "t.csv").write_text("x\n1\n2\n4\n")
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(stt.InputError, match=advice):
        stt_registry.run_study(tmp_path / "study.toml")
