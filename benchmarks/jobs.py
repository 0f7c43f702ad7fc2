"""The timed jobs. Each builds its input, and returns our version and its peer's."""

import shutil
import subprocess
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

import stt_core as stt
from stt_methods.tables.inspection.kinds import has_scattered_gaps
from stt_methods.tables.inspection.structure import Structure

Measured = Callable[[], tuple[float, Any]]


class Timed(NamedTuple):
    """Calling it gives the best time of a few runs, after one to warm up, and the answer."""

    work: Callable[[], Any]
    repeats: int = 3

    def __call__(self) -> tuple[float, Any]:
        answer = self.work()
        return min(timeit.repeat(self.work, repeat=self.repeats, number=1)), answer


class Job(NamedTuple):
    """The two answers must agree to a relative ``tolerance``."""

    ours: Timed
    peer: Measured | None
    tolerance: float


def in_r(*arguments: Any) -> Measured | None:
    """Run a job in peers.R, if R and its packages are there."""
    packages = "library(lme4); library(deSolve); library(minpack.lm); library(glmmTMB)"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", packages], capture_output=True).returncode
    ):
        return None

    def run() -> tuple[float, Any]:
        command = ["Rscript", Path(__file__).with_name("peers.R"), *arguments]
        seconds, *answers = map(float, subprocess.check_output(command, text=True).split())
        return seconds, answers

    return run


def reml(folder: Path, rows: int) -> Job:
    generator = np.random.default_rng(1)
    counts = (5, 2, 3) if rows < 1000 else (rows // 1000, 10, 20)
    units = np.sort(generator.integers(np.prod(counts), size=rows))
    table = pd.DataFrame(dict(zip("abc", np.unravel_index(units, counts), strict=True)))
    table["x"] = generator.normal(size=rows)
    for depth in range(1, 4):
        effects = generator.normal(size=np.prod(counts[:depth]))
        table["x"] += effects[units // int(np.prod(counts[depth:]))]
    table.to_csv(folder / "reml.csv", index=False)
    ours = Timed(lambda: stt.components(table, "x", nest="a/b/c").variance.values, 15)
    return Job(ours, in_r("reml", folder / "reml.csv"), 5e-3)  # lme4 stops short of the optimum.


def counts(folder: Path, rows: int) -> Job:
    """Sites of 4 plots, each with 3 quadrats."""
    generator, plot = np.random.default_rng(1), np.arange(rows) // 3
    logs = generator.normal(-0.5, 0.5**0.5, rows // 12)[plot // 4]
    logs += generator.normal(0, 0.5**0.5, rows // 3)[plot]
    table = pd.DataFrame({"a": plot // 4, "b": plot % 4, "x": generator.poisson(np.exp(logs))})
    table.to_csv(folder / "counts.csv", index=False)

    def ours() -> np.ndarray:
        """The plot variance and the total, since a site variance may be 0."""
        found = stt.components(table, "x", nest="a/b", error="poisson", distribution=stt.Lognormal)
        return found.variance.values[::-1].cumsum()

    return Job(Timed(ours, 5), in_r("counts", folder / "counts.csv"), 1e-3)


def years(folder: Path, rows: int, draws: int = 0, distribution: Any = stt.Lognormal) -> Job:
    """3 counts a visit: 20 years of sites with 4 plots; or for a small survey, 5 years of sites."""
    generator, (plots, visits) = np.random.default_rng(1), (4, 20) if rows > 1000 else (1, 5)
    shape = rows // (3 * plots * visits), plots, visits, 3
    table = pd.DataFrame(np.indices(shape).reshape(4, -1)[:3].T, columns=["site", "plot", "year"])
    axes = [(0,), (2,), (0, 2), *[(0, 1), (0, 1, 2)] * (plots > 1)]
    sizes = ([size if at in own else 1 for at, size in enumerate(shape)] for own in axes)
    logs = 1 + sum(generator.normal(0, 0.4, size) for size in sizes)
    table["x"] = generator.poisson(np.exp(logs), shape).ravel()
    table.to_csv(folder / "years.csv", index=False)
    nest = "site/plot" if plots > 1 else "site"
    survey = stt.Components("x", nest, occasion="year", error="poisson", distribution=distribution)

    def ours() -> np.ndarray:
        if not draws:
            return survey.estimate(table).variance.values
        options = {"model": stt.FormulaModel("x/(1 + x)"), "intervals": draws, "progress": False}
        return stt.analyse(stt.Step(survey, table), **options)["variation"].variance.values

    return Job(Timed(ours, 1 if rows > 1000 else 5), in_r("years", folder / "years.csv"), 2e-3)


def default_shape(folder: Path, rows: int, draws: int) -> Job:
    """The mixture with intervals that span the lognormal, beside the lognormal alone."""
    return Job(years(folder, rows, draws, None).ours, years(folder, rows, draws).ours, 1e-9)


def tally(_folder: Path, records: int) -> Job:
    generator = np.random.default_rng(1)
    plot = generator.integers(0, 500, records)
    table = pd.DataFrame({"year": generator.integers(1980, 2020, records), "plot": plot})
    table["habitat"] = np.array(["grass", "scrub"])[plot % 2]
    table["species"] = np.array([f"species {at}" for at in range(50)])[
        generator.integers(0, 50, records)
    ]
    table["n"] = 1 + generator.poisson(2, records)
    keys = {"sample": ["year", "plot"], "species": "species", "abundance": "n"}

    def moments(counts: pd.Series) -> np.ndarray:
        return np.array([len(counts), counts.mean(), counts.var()])

    def by_hand() -> np.ndarray:
        totals = table.groupby(["year", "plot", "habitat", "species"]).n.sum()
        return moments(totals.unstack(fill_value=0).stack().rename("n").reset_index().n)

    return Job(Timed(lambda: moments(stt.read_table(table, tally=keys).n)), Timed(by_hand), 1e-9)


def _list_of_records(folder: Path, rows: int) -> pd.DataFrame:
    """Make a shuffled list of what was found, and save it as list.csv."""
    generator = np.random.default_rng(1)
    cells = generator.permutation(3 * rows)[:rows]
    visit, species = np.divmod(cells, 60)
    plot, year = np.divmod(visit, 20)
    table = pd.DataFrame({"record": range(rows), "site": plot // 10, "plot": plot % 10})
    table = table.assign(
        habitat=np.array(["grass", "scrub"])[plot % 2],
        year=2000 + year,
        species=np.array([f"species {at}" for at in range(60)])[species],
        n=1 + generator.poisson(2, rows),
        mass=generator.lognormal(size=rows).round(3),
    )
    table.to_csv(folder / "list.csv", index=False)
    return table


def reading(folder: Path, rows: int) -> Job:
    """A list of what was found, read from its file."""
    _list_of_records(folder, rows)

    def totals(read: Callable[[Path], pd.DataFrame]) -> list[float]:
        table = read(folder / "list.csv")
        return [len(table), table["n"].sum(), table["mass"].sum()]

    return Job(Timed(lambda: totals(stt.read_table)), Timed(lambda: totals(pd.read_csv)), 0)


def structure(folder: Path, rows: int) -> Job:
    """The same list's structure, beside the time that its file takes to read."""
    table = _list_of_records(folder, rows)

    def described() -> list[int]:
        found = Structure(table)
        return [found.count(*found.key), len(found.key), has_scattered_gaps(found)]

    def read() -> list[int]:
        return [len(stt.read_table(folder / "list.csv")), 4, True]

    return Job(Timed(described), Timed(read, 1), 0)


def _grazed_rocks(folder: Path, refits: int) -> tuple[Any, np.ndarray]:
    generator = np.random.default_rng(1)
    known = {"r": 0.0811, "K": 869.6}
    model = stt.FormulaModel("r*R*(1 - R/K) - b*R^2/(1 + b*h*R^2)*C", time="continuous", states="R")
    rocks = stt.Joint(
        [stt.Lognormal("R", 333.5, log_variance=0.385), stt.Gamma("C", 26.35, cv=0.7)]
    )
    true = {**known, "b": 1.15e-5, "h": 1.06}
    run = stt.simulate(
        model, rocks, parameters=true, patches=40, steps=1, time_step=25, keep_patches=True
    )
    table = stt.sample_patches(
        run, {"rock": 40}, {"initial": "R", "C": "C", "final": "next R"}, error={"final": 0.05}
    )
    counts = generator.multinomial(40, np.full(40, 1 / 40), refits).astype(float)
    table.to_csv(folder / "rocks.csv", index=False)
    np.savetxt(folder / "counts.csv", counts, "%d", ",")
    options = {"error": "lognormal", "initial": "initial", "duration": 25, "fixed": known}
    fit = stt.Likelihood(model, "final", bounds={"b": (0, None), "h": (0, None)}, **options)
    return fit.find(table, None), counts


def _refits(fit: Any, counts: np.ndarray, width: int) -> np.ndarray:
    batches = (fit.refit(counts[at : at + width], None, {}) for at in range(0, len(counts), width))
    return np.concatenate([np.column_stack([found["b"], found["h"]]).ravel() for found in batches])


def refits(folder: Path, count: int) -> Job:
    """In batches of 50, as intervals run them."""
    fit, counts = _grazed_rocks(folder, count)
    peer = in_r("refits", folder / "rocks.csv", folder / "counts.csv")
    return Job(Timed(lambda: _refits(fit, counts, 50), 2), peer, 5e-3)


def refits_against_scipy(folder: Path, count: int) -> Job:
    """Why the package has its own optimiser and integrator loop."""
    from scipy.integrate import solve_ivp
    from scipy.optimize import least_squares

    fit, counts = _grazed_rocks(folder, count)
    _, initial, grazers, final = pd.read_csv(folder / "rocks.csv").to_numpy().T

    def residuals(point: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        b, h = point * [1e-5, 1]

        def rate(_: float, R: np.ndarray) -> np.ndarray:
            return 0.0811 * R * (1 - R / 869.6) - b * R**2 / (1 + b * h * R**2) * grazers

        end = solve_ivp(rate, (0, 25), initial, "DOP853", rtol=1e-7).y[:, -1]
        return np.sqrt(drawn) * np.log(final / end)

    def peer() -> np.ndarray:
        start = fit.best.point / [1e-5, 1]
        found = [least_squares(residuals, start, args=(drawn,), ftol=1e-7).x for drawn in counts]
        return (np.array(found) * [1e-5, 1]).ravel()

    return Job(Timed(lambda: _refits(fit, counts, 50), 2), Timed(peer, 1), 5e-3)


def lognormal_average(_: Path, count: int) -> Job:
    means, b, h = np.linspace(1, 1000, count), 1.15e-5, 1.06
    model = stt.FormulaModel("b*R^2/(1 + b*h*R^2)", parameters={"b": b, "h": h})

    def ours() -> np.ndarray:
        variation = stt.Lognormal("R", means, log_variance=0.385)
        return stt.decompose(model, variation, methods="exact").regional.values[0]

    def peer() -> np.ndarray:
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        R = means[:, None] * np.exp(np.sqrt(0.385) * nodes - 0.385 / 2)
        return b * R**2 / (1 + b * h * R**2) @ (weights / weights.sum())

    return Job(Timed(ours), Timed(peer), 1e-7)


def regional_call(_: Path, cells: int, exponent: float = 2) -> Job:
    """A million cells' rates, or 10,000 calls if that is less, for logistic growth and grazing."""
    r, K, b, h, C, mean, variance = 0.0811, 869.6, 1.15e-5, 1.06, 26.346, 333.5, 52000
    values = {"r": r, "K": K, "b": b, "h": h, "C": C}
    processes = {"growth": "r*R*(1 - R/K)", "grazing": "-C*b*R^2/(1 + b*h*R^2)"}
    model = stt.FormulaModel(processes, parameters=values, time="continuous", states="R")
    patches = stt.Lognormal("R", mean, variance=variance)
    ours = stt.RegionalModel(model, patches, f"taylor={exponent}").function("exact")
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, first = weights / weights.sum(), np.log1p(variance / mean**2)
    relative = np.exp(np.sqrt(first) * nodes - first / 2)

    def peer(_time: float, y: np.ndarray) -> np.ndarray:
        R, points = y[0], relative
        cv2 = variance / mean**2 * ((R / mean) ** (exponent - 2) if exponent != 2 else 1)
        if exponent != 2:
            log_variance = np.log1p(cv2)[..., None]
            points = np.exp(np.sqrt(log_variance) * nodes - log_variance / 2)
        attacks = b * (R[..., None] * points) ** 2
        return np.array(
            [r * R * (1 - R * (1 + cv2) / K) - C * (attacks / (1 + h * attacks)) @ weights]
        )

    means = np.array([100.0]) if cells == 1 else np.linspace(50, 200, cells)[None]

    def repeated(function: Callable[..., np.ndarray]) -> Timed:
        return Timed(lambda: [function(0, means) for _ in range(min(10**4, 10**6 // cells))][-1], 5)

    return Job(repeated(ours), repeated(peer), 1e-5)


def patches(_: Path, count: int) -> Job:
    model = stt.FormulaModel(
        "R*N*exp(-a*N)", parameters={"R": 8.75, "a": 0.036}, time="discrete", states="N"
    )

    def ours() -> np.ndarray:
        run = stt.simulate(
            model, stt.Gamma("N", 20, shape=3), patches=count, steps=100, retention=0.2
        )
        return np.column_stack([run.density, run.variance, run.regional])

    def peer() -> np.ndarray:
        attractiveness = np.random.default_rng(0).gamma(3, 1, count)
        attractiveness /= attractiveness.mean()
        N, rows = 20 * attractiveness, []
        for _ in range(100):
            output = 8.75 * N * np.exp(-0.036 * N)
            rows.append([N.mean(), N.var(), output.mean()])
            N = 0.2 * output + 0.8 * rows[-1][2] * attractiveness
        return np.array(rows)

    return Job(Timed(ours, 2), Timed(peer, 2), 1e-9)


def _ricker_patches(shape: tuple[int, ...]) -> tuple[stt.LocalModel, np.ndarray]:
    model = stt.FormulaModel("R*N*exp(-0.036*N)", time="discrete", states="N")
    return model, np.random.default_rng(1).uniform(1, 5, shape)


def _by_hand(R: np.ndarray, move: Callable[[np.ndarray], np.ndarray], steps: int) -> np.ndarray:
    """With the same regional summaries that the simulator keeps."""
    N, rows = np.full(R.shape, 20.0), []
    for _ in range(steps):
        output = R * N * np.exp(-0.036 * N)
        rows.append([N.mean(), N.var() + 1, output.mean()])
        N = move(output)
    return np.array(rows)


def _summaries(run: xr.Dataset) -> np.ndarray:
    return np.column_stack([run.density, run.variance.sel(variable="N") + 1, run.regional])


def sparse_matrix(_: Path, count: int) -> Job:
    """Each patch on a ring sends a quarter to each of its four nearest."""
    from scipy import sparse

    (model, R), origins = _ricker_patches((count,)), np.repeat(np.arange(count), 4)
    targets = (origins + np.tile([-2, -1, 1, 2], count)) % count
    matrix = sparse.csr_array((np.full(4 * count, 0.25), (targets, origins)))
    options = {"patches": pd.DataFrame({"R": R}), "matrix": matrix, "initial": {"N": 20}}
    ours = Timed(lambda: _summaries(stt.simulate(model, steps=100, **options)), 2)
    return Job(ours, Timed(lambda: _by_hand(R, matrix.dot, 100), 2), 1e-9)


def kernel(_: Path, count: int) -> Job:
    """An exponential kernel of two cells, with closed edges."""
    from scipy.signal import fftconvolve

    model, R = _ricker_patches((round(count**0.5),) * 2)
    rasters, kind = xr.Dataset({"R": (("y", "x"), R)}), stt.Kernel("exponential", 2)
    options = {"patches": rasters, "kernel": kind, "initial": {"N": 20}}

    def peer() -> np.ndarray:
        distance = np.hypot(*np.mgrid[-27:28, -27:28])
        weights = np.exp(-distance / 2) * (distance <= kind.reach)
        inside = fftconvolve(np.ones(R.shape), weights, "same")
        return _by_hand(R, lambda N: fftconvolve(N / inside, weights, "same"), 50)

    ours = Timed(lambda: _summaries(stt.simulate(model, steps=50, **options)), 2)
    return Job(ours, Timed(peer, 2), 1e-9)


def lottery(_: Path, patches: int) -> Job:
    """Both invasions in ten worlds, with space and time, each alone, and neither."""
    model = stt.FormulaModel(
        {f"N{j}": {"adults": f"0.75*N{j}", "larvae": f"0.25*L{j}/C"} for j in (1, 2)},
        derived={"L1": "exp(u1 + v1)*N1", "L2": "exp(u2 + v2 - 0.15)*N2", "C": "L1 + L2"},
        time="discrete",
    )
    spreads = {"u1": 0.3, "u2": 0.3, "v1": 0.4, "v2": 0.4}
    environment = stt.Joint([stt.Normal(name, 0, sd=sd) for name, sd in spreads.items()])
    over = {"v1": "years", "v2": "years"}
    options = {"patches": patches, "burn_in": 100, "years": 1024, "sedentary": ["adults"]}

    def ours() -> np.ndarray:
        return 1 + stt.coexist(model, environment, over=over, **options).log_growth_rate.values

    def invade(invader: int, space: float, time: float) -> float:
        generator, total = np.random.default_rng(1), 0.0
        u = generator.normal([[[0]], [[-0.15]]], space, (2, 10, patches // 10))
        N = np.ones(u.shape)
        N[invader] = 1e-10
        for year in range(1124):
            larvae = np.exp(u + generator.normal(0, time, (2, 10, 1))) * N
            recruits = 0.25 * larvae / larvae.sum(axis=0)
            N = 0.75 * N + recruits.mean(axis=-1, keepdims=True)
            growth = N[invader].mean(axis=-1, keepdims=True) / 1e-10
            N[invader] /= growth
            total += np.log(growth).mean() * (year >= 100)
        return total / 1024

    def peer() -> np.ndarray:
        cases = [(0, 0), (0.3, 0), (0, 0.4), (0.3, 0.4)]
        return 1 + np.array([[invade(j, *case) for j in (0, 1)] for case in cases][-1])

    return Job(Timed(ours, 1), Timed(peer, 1), 1e-2)


def lottery_map(_: Path, side: int) -> Job:
    """Both invasions of a one-patch lottery, over a grid of the mean and the s.d. of fecundity.

    Each species also grows alone, for the niche difference. Both jobs have ten runs of 1,024
    stratified years, and so the same error. Ordinary random years would need 5,000 times as many.
    """
    model = stt.FormulaModel(
        {"N1": {"all": "N1*(0.6 + exp(b)/C)"}, "N2": {"all": "N2*(0.6 + 1/C)"}},
        derived={"C": "(exp(b)*N1 + N2)/(0.4*(N1 + N2))"},
        time="discrete",
    )
    years = stt.FormulaMoments({"b": "gap"}, {"b": "sd^2"}, distribution=stt.Normal)
    gap, sd = np.linspace(-0.5, 0.5, side), np.linspace(0.1, 2, side)
    options = {"over": "years", "burn_in": 72, "years": 1024, "sweep": {"gap": gap, "sd": sd}}

    def ours() -> xr.Dataset:
        return stt.coexist(model, years, **options)

    def invade(invader: int, resident: float) -> np.ndarray:
        generator, total = np.random.default_rng(1), 0.0
        strata = generator.permuted(np.tile(np.arange(1024), (10, 1)), axis=1).T
        scores = ndtri((strata + generator.random(strata.shape)) / 1024)
        N = [np.full((side, side, 10), 1e-100 if j == invader else resident) for j in (0, 1)]
        for year in range(-72, 1024):
            E = np.exp(gap[:, None, None] + sd[:, None] * scores[year])
            C = (E * N[0] + N[1]) / (0.4 * (N[0] + N[1]))
            N = [N[0] * (0.6 + E / C), N[1] * (0.6 + 1 / C)]
            growth = N[invader] / 1e-100
            N[invader] /= growth
            total += np.log(growth) * (year >= 0)
        return total / 1024

    def peer() -> np.ndarray:
        return np.array([[invade(j, resident) for j in (0, 1)] for resident in (0, 1)][-1])

    return Job(
        Timed(lambda: 1 + ours().log_growth_rate.values), Timed(lambda: 1 + peer().mean(-1)), 2e-3
    )


def food_web(_: Path, worlds: int) -> Job:
    """Both consumers invade the web of Shoemaker et al. (2020), with random death rates."""
    model = stt.FormulaModel(
        {
            "P": {"total": "P*(0.4*(D - 0.5)/D - 0.08)"},
            "C1": {"total": "C1*(u1 - 0.4*exp(g1) - 0.368*P/D)"},
            "C2": {"total": "C2*(u2 - 0.2*exp(g2) - 0.032*P/D)"},
            "R": {"total": "R*(1 - R) - u1*C1 - u2*C2"},
        },
        derived={
            "D": "0.92*C1 + 0.08*C2 + 0.5",
            "u1": "0.8036*R/(R + 0.16129)",
            "u2": "0.686*R/(R + 0.9)",
        },
        time="continuous",
    )
    years = stt.Joint([stt.Normal(name, 0, sd=0.3025) for name in ("g1", "g2")])

    def ours() -> np.ndarray:
        found = stt.coexist(model, years, species=["C1", "C2"], over="years")
        assert found.log_growth_rate_error.max() < 0.001  # The peer's is 0.0009.
        return found.log_growth_rate.values

    def rates(y: np.ndarray, deaths: np.ndarray, invader: int) -> np.ndarray:
        P, C1, C2, R, _ = y
        D, u1, u2 = 0.92 * C1 + 0.08 * C2 + 0.5, 0.8036 * R / (R + 0.16129), 0.686 * R / (R + 0.9)
        r = u1 - deaths[0] - 0.368 * P / D, u2 - deaths[1] - 0.032 * P / D
        resource = R * (1 - R) - u1 * C1 - u2 * C2
        return np.array([P * (0.32 - 0.2 / D), C1 * r[0], C2 * r[1], resource, r[invader]])

    def invade(invader: int) -> float:
        generator, y = np.random.default_rng(1), np.ones((5, worlds))
        y[1 + invader] = 0
        for year in range(2500):
            deaths = [[0.4], [0.2]] * np.exp(generator.normal(0, 0.3025, (2, worlds)))
            y[4] *= year != 500
            for _ in range(4):
                a = rates(y, deaths, invader)
                b = rates(y + a / 8, deaths, invader)
                c = rates(y + b / 8, deaths, invader)
                y = y + (a + 2 * b + 2 * c + rates(y + c / 4, deaths, invader)) / 24
        return y[4].mean() / 2000

    return Job(Timed(ours, 2), Timed(lambda: [invade(0), invade(1)], 2), 0.06)


def posterior(_: Path, count: int) -> Job:
    """Two annual plants, and 1,000 years for the resident to settle in each draw."""
    generator = np.random.default_rng(1)
    typical = {"lam": 50, "g": 0.15, "s": 0.5, "own": 0.035, "other": 0.02}
    draws = {
        f"{k}{j}": v * generator.lognormal(0, 0.2, count)
        for k, v in typical.items()
        for j in (1, 2)
    }
    formula = "N{i}*(s{i}*(1 - g{i}) + g{i}*lam{i}/(1 + own{i}*g{i}*N{i} + other{i}*g{j}*N{j}))"
    formulas = {f"N{i}": {"all": formula.format(i=i, j=3 - i)} for i in (1, 2)}
    model = stt.FormulaModel(formulas, time="discrete")

    def ours() -> np.ndarray:
        found = stt.coexist(model, draws=draws, burn_in=1000, years=1)
        return found.log_growth_rate_interval.values

    def fitness(i: int, N: dict[int, Any]) -> np.ndarray:
        lam, g, s, own, other = (draws[f"{name}{i}"] for name in typical)
        return s * (1 - g) + g * lam / (1 + own * g * N[i] + other * draws[f"g{3 - i}"] * N[3 - i])

    def peer() -> np.ndarray:
        rates = []
        for invader, resident in ((1, 2), (2, 1)):
            N = {invader: np.zeros(count), resident: np.ones(count)}
            for _ in range(1000):
                N[resident] = N[resident] * fitness(resident, N)
            rates.append(np.log(fitness(invader, N)))
        return np.quantile(rates, [0.025, 0.975], axis=1).T

    return Job(Timed(ours), Timed(peer), 1e-6)


def pairs(_: Path, count: int) -> Job:
    """13 annual plants. Each resident has 1,000 years to settle in each draw."""
    generator, size = np.random.default_rng(1), 13
    lam = 50 * generator.lognormal(0, 0.3, (size, count))
    a = 0.02 * (1 + np.eye(size))[..., None] * generator.lognormal(0, 0.3, (size, size, count))
    g, s = generator.uniform(0.2, 0.9, (2, size, 1))
    draws = {f"lam[{i + 1}]": lam[i] for i in range(size)}
    draws |= {f"a[{i + 1},{j + 1}]": a[i, j] for i in range(size) for j in range(size)}
    model = stt.FormulaModel(
        {"N[i]": {"all": "N[i]*(s[i]*(1 - g[i]) + g[i]*lam[i]/(1 + sum(j, a[i,j]*g[j]*N[j])))"}},
        index={"i": list("ABCDEFGHIJKLM"), "j": "i"},
        parameters={"g": g[:, 0], "s": s[:, 0]},
        time="discrete",
    )
    table, others = pd.DataFrame(draws), ~np.eye(size, dtype=bool)

    def ours() -> np.ndarray:
        found = stt.coexist(model, draws=table, species="i", pairs=True, burn_in=1000, years=1)
        return found.log_growth_rate_interval.values[others]

    def peer() -> np.ndarray:
        rates = np.empty((size, size, count))
        for j in range(size):
            N = np.ones(count)
            for _ in range(1000):
                N = N * (s[j] * (1 - g[j]) + g[j] * lam[j] / (1 + a[j, j] * g[j] * N))
            rates[:, j] = np.log(s * (1 - g) + g * lam / (1 + a[:, j] * g[j] * N))
        return np.quantile(rates[others], [0.025, 0.975], axis=1).T

    return Job(Timed(ours), Timed(peer), 1e-4)


def raster_file(folder: Path, cells: int) -> Path:
    """Simulated densities, written a strip at a time."""
    import dask.array as da

    path = folder / f"raster-{cells}.nc"
    if not path.exists():
        values = da.random.default_rng(1).gamma(
            2, 10, (cells // 10_000, 10_000), chunks=(500, 10_000)
        )
        xr.Dataset({"N": (("y", "x"), values)}).to_netcdf(path, engine="h5netcdf")
    return path


def blocks(folder: Path, cells: int) -> Job:
    model = stt.FormulaModel("a*N/(1 + h*N)", parameters={"a": 0.7, "h": 0.07})
    data = xr.open_dataset(raster_file(folder, cells), chunks={"y": 500})

    def ours() -> np.ndarray:
        return stt.grid(model, data, blocks={"y": 10, "x": 10}).transition.values

    def peer() -> np.ndarray:
        N, window = data.N, {"y": 10, "x": 10}
        mean = N.coarsen(window).mean()
        variance = (N**2).coarsen(window).mean() - mean**2
        exact = (0.7 * N / (1 + 0.07 * N)).coarsen(window).mean() - 0.7 * mean / (1 + 0.07 * mean)
        quadratic = -0.7 * 0.07 / (1 + 0.07 * mean) ** 3 * variance
        return xr.concat([quadratic, exact], "method").values

    return Job(Timed(ours, 2), Timed(peer, 2), 1e-9)


def trait_maps(_: Path, times: int) -> Job:
    """Thermal performance through time in each of 24 × 24 cells, whose traits are maps."""
    generator = np.random.default_rng(1)
    T, Topt = generator.normal(20, 6, (times, 24, 24)), generator.normal(25, 2, (24, 24))
    CTmax = Topt + generator.uniform(6, 10, Topt.shape)
    rasters = xr.Dataset(
        {"T": (("time", "y", "x"), T), "Topt": (("y", "x"), Topt), "CTmax": (("y", "x"), CTmax)}
    )
    model = stt.FormulaModel("exp(-(min(T - Topt, 0)/10)^2) - (max(T - Topt, 0)/(CTmax - Topt))^2")

    def ours() -> np.ndarray:
        found = stt.grid(model, rasters, blocks={"time": times})
        return 1 + found.transition.sel(averager="exact").values[0]

    def curve(T: np.ndarray) -> np.ndarray:
        colder, warmer = np.minimum(T - Topt, 0), np.maximum(T - Topt, 0)
        return np.exp(-((colder / 10) ** 2)) - (warmer / (CTmax - Topt)) ** 2

    return Job(Timed(ours), Timed(lambda: 1 + curve(T).mean(axis=0) - curve(T.mean(axis=0))), 1e-10)


def table_file(folder: Path, rows: int) -> Job:
    """Reading a file with three variables, and decomposing it."""
    values = np.random.default_rng(1).lognormal(0, 0.7, (rows, 3))
    pd.DataFrame(values, columns=list("xyz")).to_csv(
        folder / "table.csv", index=False, float_format="%.6g"
    )
    model = stt.FormulaModel("x*y/(1 + x + y*z)")
    return Job(
        Timed(lambda: stt.decompose(model, stt.read_table(folder / "table.csv")), 1), None, 0
    )
