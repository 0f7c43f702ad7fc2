"""Every source is in the manual's table, and a report lists those that its methods cite."""

import re
from pathlib import Path

import numpy as np

import stt_core as stt
from stt_core import references
from stt_registry import registry

CITED = r"[A-Z][a-z]+(?: & [A-Z][a-z]+| et al\.)? (?:19|20)\d\d"


def test_the_table_of_methods_cites_every_source_and_no_other():
    page = (Path(__file__).parents[3] / "docs/methods.md").read_text(encoding="utf-8")
    plugins = (layout.references for layout in registry().items["layout"].values())
    assert set(re.findall(CITED, page)) == set(references.REFERENCES).union(*plugins)


def test_a_report_has_the_references_of_what_it_used(tmp_path):
    generator = np.random.default_rng(0)
    N = generator.gamma(4, 1, 40)
    trial = stt.Step(
        stt.Likelihood("a*N/(1 + N)", "y"), {"N": N, "y": generator.normal(N / (1 + N), 0.1)}
    )
    results = stt.analyse(trial, variation=stt.Sample({"N": N[:35]}), intervals=200)
    assert all(name in results["result"].attrs["citations"] for name in ("Wu, C.", "Efron, B."))
    stt.save(results, tmp_path / "report.html")
    text, listed = (tmp_path / "report.html").read_text("utf-8").split('<h2 id="references">')
    assert "Bates &amp; Watts 1988" in text
    assert "Bates, D. M." in listed
    assert "Gelman" not in listed
