import pytest

import stt_core as stt
import stt_registry

SYSTEMS = [
    "annual-plants",
    "caddisfly",
    "crab",
    "host-parasitoid",
    "logistic",
    "lotka-volterra",
    "periphyton",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_published_claim_holds(name):
    found = stt_registry.verify(name)
    assert found.quantity.values[~found.holds.values].tolist() == []


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_demo_writes_results_that_open_unchanged(name, tmp_path):
    results = stt_registry.demo(name, tmp_path)
    assert {"report.html", "terms.csv", "study.toml"} < {path.name for path in tmp_path.iterdir()}
    assert len(list(tmp_path.glob("*.nc"))) == len(results)
    for result in results.values():
        assert result.attrs["standing"]
        assert name != "crab" or "illustrative" in result.attrs["standing"]
        for suffix in ("nc", "json"):
            assert stt.load(*stt.save(result, tmp_path / f"again.{suffix}")).identical(result)
