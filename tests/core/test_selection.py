import subprocess
import sys

import pytest

import stt_core as stt


@pytest.fixture
def result():
    return stt.decompose(stt.FormulaModel("x/(1 + x)"), stt.Gamma("x", 2, cv=0.8))


def test_plain_xarray_selects_an_averager_from_a_saved_result(result, tmp_path):
    stt.save(result, tmp_path / "result.nc")
    code = (
        "import sys, xarray; result = xarray.open_dataset(sys.argv[1]); "
        "print(result.contribution.sel(averager='exact', term='total:Var(x)').item()); "
        "assert 'stt_core' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "result.nc"])
    assert float(printed) == result.transition.values[1]


def test_the_keyword_form_selects_after_stack_and_squeeze(result):
    exact = result.transition.values[1]
    stacked = result.contribution.stack(both=["method", "term"])
    assert stacked.sel(method="exact").sum() == exact
    assert stacked.sel(method="exact", term="total:Var(x)") == exact
    squeezed = result.sel(method=["exact"]).squeeze("method")
    assert squeezed.sel(method="exact").identical(squeezed)
    assert squeezed.contribution.sel(method="exact", term="total:Var(x)") == exact
    with pytest.raises(KeyError, match="only the method 'exact'"):
        squeezed.transition.sel(method="quadratic")


def test_the_keyword_form_warns_once_the_coordinate_is_gone(result):
    with pytest.warns(stt.ScaleTransitionWarning, match="selects nothing"):
        result.sel(averager="exact", drop=True).sel(method="quadratic")


def test_fill_methods_still_belong_to_xarray():
    swept = stt.decompose(stt.FormulaModel("x^2"), stt.Gamma("x", [1.0, 2.0], cv=1))
    assert swept.mean_field.sel(x=1.9, method="nearest") == 4
