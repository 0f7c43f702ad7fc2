"""A message names a setting as the user would type it, on the route that they took."""

import ast
import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import stt_core as stt
from stt_core.routes import format_setting, in_a_study_file

TABLE = pd.DataFrame({"density": [1.0, 2.0, 4.0]})
EXAMPLES = [3, "NA", True, ["a b"], {"N": "COLUMN"}, {"a[1]": 2}, {"site": [10, 20]}]


def test_one_fault_is_worded_for_each_route(cli, study):
    with pytest.raises(stt.InputError, match=re.escape('as in columns = {"N": "COLUMN"}.')):
        stt.decompose(stt.FormulaModel("N^2"), TABLE)
    path = study.write('model.formula = "N^2"\nvariation.method = "sample"', t=TABLE)
    assert 'as in columns = { N = "COLUMN" }.' in cli("run", path).err
    assert (
        "as in --column N=COLUMN."
        in cli("decompose", path.parent / "t.csv", "--formula", "N^2").err
    )


def test_what_no_file_can_hold_stays_an_option_beside_a_file(cli, study):
    path = study.write('model.formula = "N^2"\nvariation = { means.N = 3, variances.N = 1 }')
    assert "--design row=10,20" in cli("plan", path).err


@pytest.mark.parametrize("example", EXAMPLES, ids=str)
def test_what_is_spelled_reads_back(example):
    assert ast.literal_eval(format_setting("key", example).removeprefix("key = ")) == example
    with in_a_study_file():
        assert tomllib.loads(format_setting("key", example)) == {"key": example}


def test_the_core_names_no_option():
    for path in Path(stt.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            is_message = is_text and " " in node.value and "``" not in node.value
            assert not (is_message and re.search(r"--[a-z]", node.value)), (path, node.value)
