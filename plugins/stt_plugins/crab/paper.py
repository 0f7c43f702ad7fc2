"""The source's pattern. The values were chosen to show it, so this is a calibration."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

import stt_core as stt
from stt_plugins.crab import model
from stt_registry.card import Claim


def demo() -> dict[str, xr.Dataset]:
    return {"the calibrated values": stt.decompose(model.CHANGE, model.COAST)}


def claims() -> Iterator[Claim]:
    calibrated = partial(Claim, "Fig. 13.3", standing="illustrative", basis="calibrated")
    result = stt.decompose(model.CHANGE, model.COAST, methods="quadratic")
    terms = dict(zip(result.label.values, result.contribution.values[0], strict=True))
    growth = float(model.CHANGE.processes[0]({**model.CHANGE.values, "N": 50}))
    yield calibrated("mean-field growth, % of the mean", 24, 100 * growth / 50, 0.5)
    yield calibrated("share of that growth which a cancels", 1, -terms["a"] / growth, 0.15)

    def sign(value: float) -> str:
        if abs(value) < 0.1 * abs(terms["b"]):
            return "0" if value == 0 else "negligible"
        return "+" if value > 0 else "-"

    pattern = {"b": "-", "c": "0", "d": "negligible", "e": "negligible", "f": "+", "g": "-"}
    for letter, published in pattern.items():
        yield calibrated(f"term {letter}", published, sign(terms[letter]))
    total = sum(terms[letter] for letter in pattern)
    yield calibrated("terms b to g together", "-", sign(total))
