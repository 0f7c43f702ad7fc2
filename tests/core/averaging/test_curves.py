"""What a result keeps of its local curves."""

import pandas as pd
import pytest

import stt_core as stt


@pytest.mark.parametrize("step", [2e-16, 1e-15, 1e-14])
def test_patches_that_differ_only_by_rounding_have_no_transition(step):
    table = pd.DataFrame({"N": [1.0, 1 + step, 1.0, 1 + 2 * step]})
    result = stt.decompose(stt.FormulaModel("N/(1 + N)"), table)
    assert abs(result.transition).max() < 1e-15
