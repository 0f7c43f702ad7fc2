import shlex
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

RICKER = (
    "equilibria --formula 'R*N*exp(-a*N)' --state N --time discrete --param R=2.625 --param a=0.036"
)


HOSTS = (
    "equilibria --formula 'N=2*N*exp(-P/20)' --formula 'P=N*(1-exp(-P/20))' "
    "--state N --state P --time discrete"
)


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        f"{i // 4},{1 + (i * 7) % 11 + i // 4},{(i * 5) % 7 + i},{1 + i % 2}" for i in range(24)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["site,x,y,w", *rows]))
    values = np.arange(1.0, 17).reshape(4, 4)
    grid = xr.Dataset({"v": (("y", "x"), values), "z": (("y", "x"), values > 8)})
    grid.assign(gap=grid.v * np.nan).to_netcdf(tmp_path / "g.nc", engine="h5netcdf")
    return lambda line: cli(*shlex.split(line))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--version", "scale-transition 0."),
        ("list", "host-parasitoid"),
        ("show periphyton", "Ecology 87"),
        ("show annual-plants", "retention"),
        ("show caddisfly/linear", "S*L"),
        ("decompose --model caddisfly", "6.937"),
        (
            "decompose --formula a=x^2 --formula b=x*y --mean x=1 --mean y=2 --var x=3 --var y=1 "
            "--cov x,y=0.5",
            "transition of 3.500",
        ),
        (
            "decompose --formula exp(-x) --mean x=2 --var x=2 --distribution gamma --method "
            "monte-carlo --method exact",
            "to 0.2500",
        ),
        ("decompose --formula exp(-x) --mean x=2 --distribution poisson", "to 0.2825"),
        ("decompose --formula k*x^2 --param k=1:3:3 --mean x=1 --var x=2", "from 2.000 to 6.000"),
        ("decompose t.csv --formula x*y --weight w --intervals 50 --units site", "95% interval"),
        (
            "decompose t.csv --formula x*T^2 --mean T=0 --var T=1 --distribution normal "
            "--intervals 30 --where site=0",
            "exact",
        ),
        (
            "fit t.csv --formula a*x --formula line=a+b*x --response y --bound a=0: --start b=1",
            "best of 2",
        ),
        (
            "components t.csv --value x --value y --nest site --transform x=log --taylor",
            "Taylor's law",
        ),
        (
            f"{RICKER} --distribution gamma --cv 0.57735027 --effects --steps 5 --sweep R=2:20:5",
            "changes stability at 16.00",
        ),
        (f"{RICKER} --cv 0.5 --mean N=20 --closure taylor=1.5", "quadratic model"),
        (f"{RICKER} --distribution poisson", "exact model"),
        (f"{HOSTS} --distribution gamma --cv P=1.41421356", "N = 60.00, P = 30.00 (stable)"),
        ("equilibria --model caddisfly --param SaSe=0.5", "L = 59.99 (stable)"),
        ("equilibria --model host-parasitoid --cv 1", "N = 40.00, P = 20.00 (not stable)"),
        ("equilibria --model logistic --sweep r=0.2:0.4:2", "stable throughout"),
        ("equilibria --model periphyton/with-grazers", "illustrative"),
        ("equilibria --model crab --cv 0.3 --distribution gamma", "illustrative"),
        ("simulate caddisfly --param SaSe=0.5 --area 100", "1,000 patches"),
        ("simulate lotka-volterra --steps 20 --retention 0.5", "N2 ="),
        ("simulate annual-plants --steps 20 --param varying=G", "species 2"),
        ("coexist annual-plants --patches 2000 --param redraw=true", "are mutually invasible"),
        ("compare", "annual-plants, "),
        ("grid g.nc --formula N^2 --column N=v --block y=2 --block x=2", "averages 4.250"),
        ("grid g.nc --formula v^2 --zones z", "averages 5.250"),
        ("verify logistic", "3 claims are reproduced"),
    ],
)
def test_commands(run, line, expected):
    if not line.startswith(("--", "list", "show")):
        line += " --out saved"
    outcome = run(line)
    assert outcome.status == 0, outcome.err
    assert expected in outcome.out


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("decompose t.csv", "--formula"),
        ("decompose none.csv --formula x", "no file none.csv"),
        ("decompose . --formula x", "is a folder"),
        ("decompose t.csv --formula a*x", "--param a="),
        ("decompose t.csv --formula a*x --param a=1,5", "with a point"),
        ("decompose t.csv --formula a*x --param a=nan", "finite"),
        ("decompose t.csv --formula a*x --param a=1 --param a=2", "twice"),
        ("decompose t.csv --formula x*y --param y=1", "also varies"),
        ("decompose t.csv --formula x --column x=yy", "Did you mean 'y'"),
        ("decompose t.csv --formula x --where site=9", "Unknown site"),
        ("decompose t.csv --formula x --out r.xlsx", ".nc, .csv"),
        ("decompose t.csv --formula x --out t.csv/r.nc", "Cannot write"),
        ("decompose t.csv --formula x --out t.csv", "is the input"),
        ("decompose t.csv --formula x --intervals -5", "resamples"),
        ("decompose t.csv --formula x --seed -1", "seed"),
        ("decompose t.csv --formula 1/(w-1)", "not finite at w = 1 (row 2)"),
        ("decompose --formula x^2 --mean x=1 --var x=-1", "negative"),
        ("decompose --formula x^2 --mean x=1", "--var x="),
        ("decompose --formula x^2 --mean x=1e200 --var x=1", "not finite"),
        ("decompose --formula x^2 --mean x=-1 --var x=1 --distribution gamma", "positive mean"),
        ("decompose --formula x^2 --mean x=1 --var x=1 --method exact", "--distribution"),
        ("decompose --formula x^2 --mean x=1 --var x=1 --intervals 99", "Give a table"),
        ("fit t.csv --formula a*x --response q", "Unknown column 'q'"),
        ("fit t.csv --formula a*x --response y --simex x", "--simex-variance"),
        ("fit t.csv --formula a*x --response y --bound a=3:1", "no room"),
        ("fit t.csv --model host-parasitoid --response y", "one output"),
        ("components t.csv --value x --nest site//w", "site/plot"),
        ("components t.csv --value x --nest site --method ml", "reml"),
        (RICKER, "--cv"),
        (f"{RICKER} --cv 1 --closure fixed", "--mean N="),
        (f"{RICKER} --cv 1 --within 5:1", "lower end"),
        (f"{RICKER} --cv 1 --sweep R=2", "values"),
        ("equilibria --model annual-plants", "stt coexist"),
        ("simulate logistic --patches 0", "patches"),
        ("simulate logistic --retention 2", "fraction"),
        ("simulate logistic --param r=fast", "number"),
        ("simulate annual-plants --param varyng=G", "Did you mean 'varying'"),
        ("simulate annual-plants --area 3", "option"),
        ("coexist crab", "annual-plants"),
        ("coexist annual-plants --param spred=1", "Did you mean 'spread'"),
        ("compare t.csv", "not a saved result"),
        ("grid t.csv --formula v --block x=2", "netCDF"),
        ("grid g.nc --formula v --block q=2", "Unknown dimension"),
        ("grid g.nc --formula v --block x=0", "whole number"),
        ("grid g.nc --formula v", "--block"),
        ("grid g.nc --formula gap --block x=2", "No cell is usable"),
        ("new ../up", "lower-case"),
        ("new crab", "already registered"),
        ("check removal", "--study"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, line, advice):
    outcome = run(line)
    assert (outcome.status, outcome.out) == (2, "")
    assert advice in outcome.err
    assert outcome.err.count("\n") == 1


def test_help_loads_no_numerical_library():
    code = "import sys; from stt_registry.cli import main; main(['--help']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "decompose" in loaded.stdout
    assert not {"numpy", "pandas", "xarray"} & set(loaded.stdout.split())
