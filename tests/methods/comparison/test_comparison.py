import numpy as np
import pytest

import stt_core as stt
import stt_registry


def test_comparisons_have_no_units_and_survive_a_net_mean_field_of_zero(tmp_path):
    def logistic(scale):
        model = stt.FormulaModel(
            {"gain": "N", "loss": "-N^2/K"}, parameters={"K": scale}, variables={"N": "density"}
        )
        return stt.decompose(model, stt.Gamma("N", scale, cv=0.5))

    stt.save(logistic(1e6), tmp_path / "big.nc")
    found = stt_registry.compare(logistic(1), tmp_path / "big.nc", "periphyton", "crab")
    own = found.isel(system=[0, 1]).sel(mechanism="variance in density")
    for measure, expected in {
        "share": 1,
        "relative_size": -0.125,
        "curvature_cv2": -0.125,
        "curvature": -0.5,
        "cv2": 0.25,
    }.items():
        np.testing.assert_allclose(own[measure], expected)
    np.testing.assert_allclose(found.share.sum("mechanism"), 1)
    assert abs(found.relative_size.sel(system="periphyton")).max() < 0.1
    assert found.standing.values.tolist() == ["", "", "inferred", "illustrative"]


def test_a_comparison_needs_roles():
    result = stt.decompose(
        stt.FormulaModel("x*T"), stt.Moments({"x": 1, "T": 1}, {"x": 1, "T": 1}, {"x,T": 0.5})
    )
    with pytest.raises(stt.InputError, match="has no role"):
        stt.compare({"mine": result})
    found = stt.compare({"mine": result}, roles={"x": "density", "T": "environment"})
    assert found.share.idxmax("mechanism").item() == "covariance between density and environment"
