import csv
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stt_core as stt
import stt_registry
from stt_core import plot

HOSTILE = [
    "<script>document.title='owned'</script>",
    '"><img src=x onerror=alert(1)>',
    r"=cmd|$\frac{$ {{7*7}}",
]


@pytest.fixture
def result():
    return stt.decompose(stt.FormulaModel({"=1+1": "x^2"}), stt.Gamma("x", 2, cv=0.5))


def test_csv_keeps_text_as_text_and_numbers_as_numbers(result, tmp_path):
    (path,) = stt.save(result, tmp_path / "terms.csv")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert rows[0]["term"] == "'=1+1:Var(x)"
    assert sum(
        float(row["contribution"]) for row in rows if row["method"] == "exact"
    ) == pytest.approx(1)


def test_json_is_strict(tmp_path):
    fit = stt.fit("a*b*x", {"x": [1, 2, 3, 4.0], "y": [1, 2.2, 2.9, 4.1]}, response="y")
    (path,) = stt.save(fit, tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert np.isinf(fit.estimate_interval).any()
    assert stt.load(path).identical(fit)


def test_a_failed_write_leaves_earlier_output_alone(result, tmp_path, monkeypatch):
    before = {path: path.read_bytes() for path in stt.save(result, tmp_path)}

    def full_disk(parts):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("stt_methods.reports.report.report", full_disk)
    with pytest.raises(stt.InputError, match="No space left"):
        stt.save(result.assign(mean_field=99.0), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_newer_or_foreign_file_is_refused(result, tmp_path):
    stt.save(result.assign_attrs(format_version=2), tmp_path / "new.nc")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "text.nc").write_text("hello")
    for name, advice in (
        ("new", "Upgrade"),
        ("other", "no format_version"),
        ("text", "not a saved result"),
    ):
        with pytest.raises(stt.InputError, match=advice):
            stt.load(tmp_path / f"{name}.nc")


def test_figures_carry_units_and_standing():
    regional = stt_registry.regional_model("crab")
    for figure in plot.figures(stt.decompose(regional.model, regional.variation)).values():
        assert "(g per rock)" in figure.axes[0].get_xlabel()
        assert figure.get_suptitle() == "illustrative"
    with pytest.raises(stt.InputError, match="draws fit results"):
        plot.fit(stt_registry.compare("crab"))


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_in_a_browser_with_hostile_names(tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not browser:
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("Chromium is not installed")
    generator = np.random.default_rng(1)
    x = np.repeat(generator.gamma(3, 1, 20), 2) + generator.uniform(0, 0.2, 40)
    table = pd.DataFrame(
        dict(
            zip(
                HOSTILE,
                (np.repeat(range(20), 2), x, np.sqrt(x) + generator.normal(0, 0.1, 40)),
                strict=True,
            )
        )
    )
    model = stt.FormulaModel({HOSTILE[0]: "a*x^b"}, units=HOSTILE[2])
    results = stt.analyse(
        stt.Step(
            stt.Likelihood(
                {HOSTILE[1]: model, "line": "c*x"}, HOSTILE[2], columns={"x": HOSTILE[1]}
            ),
            table,
            name=HOSTILE[0],
        ),
        stt.Step(stt.Components({"x": HOSTILE[1]}, [HOSTILE[0]]), table),
        intervals=50,
    )
    assert {path.parent for path in stt.save(results, tmp_path / "out")} == {tmp_path / "out"}
    # The page forbids scripts, so a frame around it does the measuring.
    (tmp_path / "probe.html").write_text("""<iframe src="out/report.html" width="900" onload="
        const page = this.contentDocument, all = (s) => [...page.querySelectorAll(s)];
        const bottom = (element) => element.getBoundingClientRect().bottom;
        document.body.textContent = JSON.stringify({
            title: page.title, images: all('img').map(i => i.naturalWidth),
            raised: all('msup').map(m => bottom(m.children[0]) - bottom(m.children[1])),
            overflow: page.documentElement.scrollWidth,
            first: all('p')[0].textContent})"></iframe>""")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [
        browser,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probe.html").as_uri(),
    ]
    seen = json.loads(
        Tags(subprocess.run(command, capture_output=True, text=True, timeout=120).stdout).text
    )
    assert seen["title"] == "Scale transition report"
    assert seen["first"].startswith("Spatial variation lowers")
    assert len(seen["images"]) >= 4
    assert min(seen["images"]) > 500
    assert min(seen["raised"]) > 2
    assert seen["overflow"] <= 900
    page = Tags((tmp_path / "out/report.html").read_text(encoding="utf-8"))
    assert all(name in page.text for name in HOSTILE)
    for tag, attributes in page.tags:
        assert tag not in ("script", "link", "iframe")
        assert not any(re.match("on", name) for name in attributes)
        assert attributes.get("href", "#").startswith("#")
        assert attributes.get("src", "data:").startswith("data:")
