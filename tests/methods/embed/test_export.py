"""Exported source is compiled and run, and must give what the regional function does."""

import subprocess

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stt_core as stt
from stt_core.toolkit.formulas import FUNCTIONS
from stt_registry import regional_model

LANGUAGES = ["c", "fortran", "r", "python"]
SYSTEMS = ["caddisfly", "crab", "host-parasitoid", "logistic", "lotka-volterra", "periphyton"]
C_HOST = """#include <stdio.h>
void regional(const double *mean, double *out);
int main(void) {
    double mean[COUNT], out[COUNT];
    for (;;) {
        for (int i = 0; i < COUNT; i++) if (scanf("%lf", mean + i) != 1) return 0;
        regional(mean, out);
        for (int i = 0; i < COUNT; i++) printf("%.17g ", out[i]);
    }
}
"""
FORTRAN_HOST = """double precision :: mean(COUNT), out(COUNT)
integer :: status
do
    read (*, *, iostat=status) mean
    if (status /= 0) exit
    call regional(mean, out)
    print *, out
end do
end
"""
R_HOST = """source("regional.r", encoding = "UTF-8")
cat(sprintf("%.17g", apply(matrix(scan("stdin", quiet = TRUE), COUNT), 2, regional)))
"""
COMPILERS = {
    "c": (".c", C_HOST, "gcc -std=c99 -pedantic -Wall -Werror"),
    "fortran": (".f90", FORTRAN_HOST, "gfortran -std=f2008 -Wall -Werror"),
}


def output_of(command, folder, given=""):
    done = subprocess.run(command.split(), cwd=folder, input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return np.array(done.stdout.split(), dtype=float)


def in_python(source):
    names = {}
    exec(source, names)  # noqa: S102
    return names["regional"]


def run(source, language, means, folder):
    """Give the source's values (state, case) at these means (state, case)."""
    if language == "python":
        with np.errstate(all="ignore"):
            return in_python(source)(means)
    suffix, host, compiler = COMPILERS.get(language, (".r", R_HOST, None))
    (folder / f"regional{suffix}").write_text(source, encoding="utf-8")
    (folder / f"host{suffix}").write_text(host.replace("COUNT", str(len(means))))
    if compiler:
        output_of(f"{compiler} host{suffix} regional{suffix} -o host -lm", folder)
    given = "".join(" ".join(map(repr, case)) + "\n" for case in means.T.tolist())
    found = output_of("./host" if compiler else "Rscript host.r", folder, given)
    return found.reshape(-1, len(means)).T


def assert_exported(regional, language, method, folder, factors=(0, 0.03, 0.4, 1, 7)):
    jitter = np.random.default_rng(1).uniform(0.8, 1.2, (len(regional.observed), len(factors)))
    means = regional.observed[:, None] * np.array(factors) * jitter
    found = run(stt.export(regional, language, method=method), language, means, folder)
    expected = regional.function(method)(0, means)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13 * np.abs(expected).max())


def model_of(formula, variation, closure=None, **parameters):
    local = stt.FormulaModel(formula, parameters=parameters, time="discrete", states="N")
    return stt.RegionalModel(local, variation, closure)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("method", ["exact", "quadratic"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_every_system_runs_in_every_language(tmp_path, system, method, language):
    assert_exported(regional_model(system), language, method, tmp_path)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("method", ["exact", "quadratic"])
def test_every_function_is_translated(tmp_path, language, method):
    calls = (f"{f}(N/9 + 0.2{', 0.7' * (f in ('min', 'max'))})" for f in FUNCTIONS)
    formula = " + ".join(f"{at + 1}*{call}" for at, call in enumerate(calls))
    formula += " - -N^-(-2) + 2^-N - (-3)*N/-(N + 1) - (N - (1 - N))/(2/(N + 1)) + (N^2)^1.5"
    regional = model_of(formula, stt.Sample({"N": [1.0, 2.0, 6.0]}))
    assert_exported(regional, language, method, tmp_path, (0.03, 0.4, 1, 1.5))


@pytest.mark.parametrize(
    "closure", ["cv", "proportional", "negbin", "fixed", "taylor=1.4", "0.3*mean^1.5 + mean"]
)
@pytest.mark.parametrize("method", ["exact", "quadratic"])
def test_any_closure_with_a_formula_serves(tmp_path, closure, method):
    regional = model_of("3*N*exp(-0.05*N)", stt.Lognormal("N", 20, variance=150), closure)
    assert_exported(regional, "c", method, tmp_path)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_measured_curve_is_exported_with_its_kinks(tmp_path, language):
    formula = "N*interp(T, [12, 18, 24], [0.3, 1.4, 0.1])"
    assert_exported(model_of(formula, stt.Normal("T", 20, sd=3)), language, "exact", tmp_path)


def test_the_export_matches_a_closed_form(tmp_path):
    """For a gamma of shape k, E[N exp(-aN)] = m (1 + am/k)^-(k + 1)."""
    regional = model_of("3*N*exp(-0.05*N)", stt.Gamma("N", 20, variance=200))
    means = np.geomspace(0.2, 2000, 9)[None]
    found = run(stt.export(regional, "fortran"), "fortran", means, tmp_path)
    np.testing.assert_allclose(found, 3 * means * (1 + 0.05 * means / 2) ** -3, rtol=1e-6)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_users_names_and_words_stay_harmless(tmp_path, language):
    words = "*/ oops /* \\\nstop('no') ??/ \r"
    names = ["n", "double", "out", "at", "xp", "function", "α", "t1", "weight_1", "c", "sum", "x_"]
    parameters = {n: stt.Parameter(1 + at / 9, description=words) for at, n in enumerate(names)}
    formula = "N*exp(-N/(" + " + ".join(names) + "))"
    local = stt.FormulaModel(
        formula, parameters=parameters, time="discrete", states="N", name=words
    )
    regional = stt.RegionalModel(local, stt.Gamma("N", 20, variance=200))
    assert_exported(regional, language, "exact", tmp_path)


@pytest.mark.parametrize("system", SYSTEMS)
def test_jax_compiles_and_differentiates_the_python(system):
    regional = regional_model(system)
    exported, function = in_python(stt.export(regional, "python")), regional.function()
    means, step = regional.observed, 1e-5 * np.diag(regional.observed)
    with jax.enable_x64():
        found, slopes = jax.jit(exported)(means), jax.jit(jax.jacobian(exported))(means)
    np.testing.assert_allclose(found, function(0, means), rtol=1e-9)
    expected = (function(0, means[:, None] + step) - function(0, means[:, None] - step)) / 2
    np.testing.assert_allclose(np.asarray(slopes) @ step, expected, rtol=1e-6)


@pytest.mark.parametrize("system", ["lotka-volterra", "periphyton"])
def test_desolve_integrates_the_r(tmp_path, system):
    regional = regional_model(system)
    start = regional.observed / 3
    (tmp_path / "regional.r").write_text(stt.export(regional, "r"), encoding="utf-8")
    (tmp_path / "host.r").write_text(
        'source("regional.r")\nrate <- function(t, y, parms) list(regional(y))\n'
        'run <- deSolve::ode(scan("stdin", quiet = TRUE), c(0, 20), rate, NULL, rtol = 1e-10)\n'
        'cat(sprintf("%.17g", run[2, -1]))'
    )
    found = output_of("Rscript host.r", tmp_path, " ".join(map(str, start)))
    expected = solve_ivp(regional.function(), (0, 20), start, rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


GAMMA = stt.Gamma("N", 20, variance=200)
PYTHON = stt.FunctionModel(lambda N: N / (1 + N), time="discrete", states="N")


@pytest.mark.parametrize(
    ("regional", "reason"),
    [
        (stt.RegionalModel(PYTHON, GAMMA), "is Python code. Write it as a formula"),
        (model_of("N/(1 + N)", GAMMA, "taylor=1.5"), "no fixed rule.*quadratic method"),
        (model_of("N*(2 - N)", GAMMA, lambda mean: mean), "closure of N is Python code"),
        (model_of("N/(1 + N)", stt.Sample({"N": np.arange(12e3)})), "12,000 points"),
    ],
)
def test_what_has_no_formula_is_refused_with_the_reason(regional, reason):
    with pytest.raises(stt.InputError, match=reason):
        stt.export(regional, "c")


def words_of(source):
    return " ".join(line[2:] for line in source.splitlines() if line.startswith("# "))


def test_the_heading_says_how_far_the_model_holds():
    regional = model_of("3*N*exp(-0.05*N)", stt.Gamma("N", 20, variance=100))
    exact, quadratic = (
        words_of(stt.export(regional, "r", method=m)) for m in ("exact", "quadratic")
    )
    assert "checked for mean N from 0.2000 to 2000" in exact
    assert "Warning" not in exact
    means = 20 * np.geomspace(0.01, 100, 17)
    errors = regional.function("quadratic")(0, [means]) / regional.function("exact")(0, [means]) - 1
    limit = float(quadratic.partition("only for mean N from 0.2000 to ")[2].partition(",")[0])
    assert np.abs(errors[0, means < 1.01 * limit]).max() < 0.1 < np.abs(errors).max()
    moments = model_of("3*N*exp(-0.05*N)", stt.Moments({"N": 20}, {"N": 100}))
    assert "not checked" in words_of(stt.export(moments, "r"))


def test_a_study_is_exported_with_its_parameters_standing(cli, tmp_path):
    generator = np.random.default_rng(2)
    density = generator.gamma(3, 8, 200)
    later = generator.poisson(3 * density * np.exp(-0.04 * density))
    rows = "".join(f"{one},{other},simulated\n" for one, other in zip(density, later, strict=True))
    (tmp_path / "plots.csv").write_text("N,later,standing\n" + rows)
    (tmp_path / "study.toml").write_text(
        'format = 1\ndata.plots = { file = "plots.csv" }\n'
        '[model]\ntime = "discrete"\nstate = "N"\n'
        '[[fit]]\nfixed.s = 0.5\nformulas.ricker = "s*R*N*exp(-a*N)"\n'
        'response = "later"\nerror = "poisson"\n'
        '[[variation]]\ncolumns.N = "N"\ndistribution = "gamma"\n[dynamics]\n'
    )
    assert cli("export", tmp_path / "study.toml", "--out", tmp_path / "regional.py").status == 0
    source = (tmp_path / "regional.py").read_text()
    lines = {line.split()[0]: line for line in source.splitlines() if " = " in line}
    assert (lines["R"].split()[-1], lines["s"].split()[-1]) == ("estimated", "supplied")
    assert "whose data are simulated" in words_of(source)
    cli("run", tmp_path / "study.toml", "--out", tmp_path / "run")
    equilibrium = stt.load(tmp_path / "run" / "equilibria.nc").density.sel(method="exact").max()
    assert in_python(source)([float(equilibrium)]) == pytest.approx([float(equilibrium)])


def test_only_an_earlier_export_is_replaced(cli, tmp_path):
    path = tmp_path / "regional.f90"
    assert [cli("export", name, "--out", path).status for name in ("crab", "logistic")] == [0, 0]
    assert "model of logistic" in path.read_text(encoding="utf-8")
    path.write_text("end")
    assert "would be lost" in cli("export", "logistic", "--out", path).err
    assert path.read_text() == "end"
