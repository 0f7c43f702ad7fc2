"""The keys of a study file, and what each may hold."""

from typing import Any

from stt_registry.schema import ByName, Either

STUDY_FORMAT = 1

_TEXTS, _NUMBERS, _PATH = ByName(str), ByName(float), Either(str, [str])
_FORMULAS = Either(str, _TEXTS)
_WHERE = ByName(Either(str, float, bool, [Either(str, float)]))
STEP = {"name": str, "data": str, "where": _WHERE}
PLUGGED = {"estimator": str, "options": ByName(object)}
READING = {
    "sheet": str,
    "header_row": int,
    "delimiter": str,
    "decimal": str,
    "encoding": str,
    "missing": [Either(str, float)],
    "fill_down": _PATH,
    "where": _WHERE,
}
LIKELIHOOD = {
    "response": str,
    "error": str,
    "columns": _TEXTS,
    "trials": str,
    "state": str,
    "initial": str,
    "duration": Either(float, str),
    "fixed": _NUMBERS,
    "start": _NUMBERS,
    "bounds": ByName([float]),
    "replicates": _PATH,
    "round_counts": bool,
}
_FIT = {
    **STEP,
    **LIKELIHOOD,
    **PLUGGED,
    "models": [str],
    "formulas": ByName(_FORMULAS),
    "staged": bool,
    "calibrate": {"variable": str, "error": str, "variance": float},
    "simex": {"variable": str, "error": str, "variance": float, "simulations": int},
}
NESTED = {
    "nest": _PATH,
    "method": str,
    "transform": Either(str, _TEXTS),
    "error": Either(str, _TEXTS),
    "effort": str,
    "position": _PATH,
    "acts_at": Either(str, _TEXTS),
    "measured": [[str]],
}
KNOWN = {"means": _NUMBERS, "variances": _NUMBERS, "covariances": _NUMBERS}
YEARS = {"over": str, "order": str}
_VARIATION = {
    **STEP,
    **NESTED,
    **KNOWN,
    **YEARS,
    "choices": _TEXTS,
    "components": ByName(_NUMBERS),
    **PLUGGED,
    "columns": _TEXTS,
    "weight": str,
    "distribution": Either(str, _TEXTS),
}
_KERNEL = {"kind": str, "scale": float, "edge": str}
_STAYING = {"retention": Either(float, _NUMBERS), "redraw": Either(bool, [str]), "time_step": float}
_LANDSCAPE = {
    **_STAYING,
    "patches": Either(int, str, ByName(int)),
    "columns": _TEXTS,
    "weight": str,
    "position": _PATH,
    "initial": Either(float, ByName(Either(float, str))),
    "sedentary": Either(str, [str], ByName([str])),
    "matrix": Either(str, _TEXTS),
    "kernel": ByName(Either(str, float, _KERNEL)),
    "seed": int,
}
SCHEMA: dict[str, Any] = {
    "title": str,
    "model": {
        "name": str,
        "formula": _FORMULAS,
        "parameters": ByName(Either(float, {"value": float, "se": float})),
        "draws": str,
        "time": str,
        "state": str,
        "states": ByName(_FORMULAS),
        "derived": _TEXTS,
        "roles": _TEXTS,
        "units": str,
    },
    "data": ByName({"file": str, "units": _PATH, **READING}),
    "fit": Either([_FIT], _FIT),
    "variation": Either([_VARIATION], _VARIATION),
    "estimate": Either([{**STEP, **PLUGGED}], {**STEP, **PLUGGED}),
    "averaging": {
        "methods": [str],
        "intervals": int,
        "level": float,
        "seed": int,
        "interval_method": str,
        "by": str,
    },
    "dynamics": {
        **_STAYING,
        "closure": Either(str, _TEXTS),
        "within": Either([float], ByName([float])),
        "effects": bool,
        "steps": int,
        "initial": _NUMBERS,
        "patches": int,
        "multiplier": float,
    },
    "curve": {"along": str, "range": [float], "output": str},
    "simulation": {**_LANDSCAPE, "steps": int, "area": float, "terms": bool},
    "coexistence": {
        **_LANDSCAPE,
        "species": [str],
        "burn_in": float,
        "years": float,
        "most_years": int,
        "factors": Either([_PATH], ByName(_PATH)),
        "responses": ByName([str]),
        "comparison": str,
    },
}
