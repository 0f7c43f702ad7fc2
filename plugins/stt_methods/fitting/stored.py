"""The fitted model that a stored result describes."""

import xarray as xr

from stt_core import FormulaModel, InputError, LocalModel, Variable, record


def fitted_model(result: xr.Dataset, model: LocalModel | None = None) -> LocalModel:
    """Give a fit's best model with its estimates. If it was Python code, pass ``model`` again."""
    stored = record(result, "model")
    if result.attrs.get("layout") != "fit" or "best" not in record(result, "inputs"):
        raise InputError("This result is not the fit of a local model.")
    values = {
        name: p["value"] for name, p in stored["parameters"].items() if p["value"] is not None
    }
    if model is not None:
        return model.with_parameters(values)
    if not all(process["formula"] for process in stored["processes"]):
        raise InputError(
            "The fitted model was Python code, which a result cannot hold. Pass it in."
        )
    return FormulaModel(
        {process["name"]: process["formula"] for process in stored["processes"]},
        parameters=values,
        variables={name: Variable(**fields) for name, fields in stored["variables"].items()},
        **{key: stored[key] for key in ("time", "states", "name", "units")},
    )
