"""Dates and coordinates in their usual spellings."""

import numpy as np
import pandas as pd
import pytest

import stt_core as stt
from stt_methods.tables.positions import Positions

TIMES = pd.date_range("2019-12-20 13:30", periods=40, freq="3D")


def days(texts, name="date", **keys):
    return Positions.of(stt.read_table({name: list(texts)}, **keys), [name])


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%d", "%Y/%m/%d %H:%M", "%Y.%m.%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M+03:00"),
        *("%d/%m/%Y", "%m/%d/%y %I:%M:%S %p", "%d.%m.%Y", "%d %b %Y", "%d-%b-%y", "%d%b%Y"),
        *("%B %d, %Y", "%a %b %d %H:%M:%S PST %Y", "%A, %dth %B %Y", "%Y%m%d", "%Y%m%d%H%M"),
        "%d%m%Y",
    ],
)
def test_dates_become_days(layout):
    texts = TIMES.strftime(layout)
    for cells in [texts, *([texts.astype(float)] if texts.str.isdecimal().all() else [])]:
        found = days(cells)
        assert found.unit == "days"
        np.testing.assert_allclose(found.coordinates[:, 0], 3 * np.arange(40))


def test_spellings_may_be_mixed_or_in_another_language():
    cells = ["2021-01-03", "4 janv. 2021", "1. März 2021", "13/03/2021", pd.Timestamp("2021-03-14")]
    assert list(days(cells).coordinates[:, 0]) == [0, 1, 57, 69, 70]


def test_an_ambiguous_date_is_asked_about_and_a_bad_one_named():
    cells = ["01/02/2021", "01/03/2021"]
    with pytest.raises(stt.InputError, match="date_order = "):
        days(cells)
    assert days(cells, date_order="dmy").coordinates[1] == 28
    assert days(cells, date_order="mdy").coordinates[1] == 1
    with pytest.raises(stt.InputError, match="row 2, column 'date': '31/02/2021'"):
        days(["13/02/2021", "14/02/2021", "31/02/2021"])


@pytest.mark.parametrize("values", [[2019, 2020], [43831, 43840], [0.5, 1]])
def test_other_numbers_stay_as_they_are(values):
    assert list(days(values).coordinates[:, 0]) == values
    assert days([5012021, 6012021], "northing").unit == "units of northing"


@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("decimalLongitude", "decimalLatitude"),
        ("LONG_DD", "Lat (°N)"),
        ("lng", "GPS.lat"),
    ],
)
@pytest.mark.parametrize(
    "cells", [([179.5, -179.5], [60, 60]), (["179°30'E", "179.5 W"], ["60N"] * 2)]
)
def test_distances_on_the_globe_are_in_km(names, cells):
    found = Positions.of(pd.DataFrame(dict(zip(names, cells, strict=True))), names[::-1])
    assert found.unit == "km"
    assert np.linalg.norm(np.subtract(*found.cartesian)) == pytest.approx(55.6, abs=0.01)


def test_swapped_degrees_are_refused_and_projected_ones_are_not_degrees():
    with pytest.raises(stt.InputError, match="swapped"):
        Positions.of(pd.DataFrame({"lon": [40, 41], "lat": [-105, -106]}), ["lon", "lat"])
    projected = pd.DataFrame({"lon": [4e5, 5e5], "lat": [5e6, 6e6]})
    assert not Positions.of(projected, ["lon", "lat"]).is_on_globe


def test_a_result_states_its_unit_and_adjust_reads_the_same_dates():
    values = np.random.default_rng(0).normal(size=40).cumsum()
    table = pd.DataFrame({"T": values, "iso": TIMES, "date": TIMES.strftime("%Y%m%d").astype(int)})
    first, second = (stt.components(table, "T", position=name) for name in ("iso", "date"))
    assert first.variance == pytest.approx(second.variance.values)
    assert "in days" in stt.summarise(second).finding
    first, second = (stt.components(table, "T", adjust=name) for name in ("iso", "date"))
    assert first.coefficient.item() == pytest.approx(second.coefficient.item())
