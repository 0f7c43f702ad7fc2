"""The fitted model that a stored result describes."""

import xarray as xr

from stt_core import FormulaModel, InputError, LocalModel, Variable, record


def fitted_model(result: xr.Dataset, model: LocalModel | None = None) -> LocalModel:
    """Return a fit's best model, with its estimates as the values of its parameters.

    Args:
        result: The result of a fit, as ``fit`` or ``load`` gives it.
        model: The model that was fitted. It is needed only if that was Python code, which a
            result cannot hold.

    Returns:
        The model with its estimated and fixed values, ready to average or to simulate.

    Raises:
        InputError: If the result is not the fit of a local model, or ``model`` is needed.

    Examples:
        >>> import stt_core as stt
        >>> trials = {"prey": [2, 4, 8, 16], "eaten": [1, 3, 4, 7]}
        >>> result = stt.fit("a*prey", trials, response="eaten", error="poisson")
        >>> model = stt.fitted_model(result)
        >>> round(float(model.values["a"]), 2)
        0.5
    """
    stored = record(result, "model")
    if result.attrs.get("layout") != "fit" or "best" not in record(result, "inputs"):
        raise InputError("This result is not the fit of a local model.")
    values = {}
    for name, parameter in stored["parameters"].items():
        if parameter["value"] is not None:
            values[name] = parameter["value"]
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
        time=stored["time"],
        states=stored["states"],
        name=stored["name"],
        units=stored["units"],
    )
