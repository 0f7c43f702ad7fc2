"""What can be done with a registered system, by its name."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError
from stt_core.output.folders import Writer
from stt_core.output.storage import check_destination, store
from stt_core.quantities import Role
from stt_registry.card import ModelCard
from stt_registry.catalogue import call_with, get_model, get_system, registry
from stt_registry.examples import example_files
from stt_registry.study import run_study


def example_decomposition(card: ModelCard) -> xr.Dataset:
    """Return the card's model over the card's variation."""
    return stt.add_standing(stt.decompose(card.variant(), card.variation), card.standing)


def regional_model(name: str, parameters: Mapping[str, Any] | None = None) -> stt.RegionalModel:
    """Give the dynamics of a system, or of ``SYSTEM/VARIANT``, with its example variation."""
    card, model = get_system(name.partition("/")[0]), get_model(name)
    variation, closure = card.variation, None
    if card.dynamics:
        built = card.dynamics()
        variation, closure = built.variation, built.closure
        model = model if "/" in name else card.signed(built.model)
    if not model.time:
        hint = f" Try stt coexist {card.name}." if card.community else ""
        raise InputError(f"{name} has no dynamics: its model has no state or kind of time.{hint}")
    regional = stt.RegionalModel(model, variation, closure)
    for key, value in (parameters or {}).items():
        regional = regional.with_setting(key, value)
    return regional


def simulate(name: str, **options: Any) -> xr.Dataset:
    """Run a system's patch simulation. The options are those of ``stt_core.simulate``."""
    card = registry().items["system"].get(name)
    if card and card.simulation:
        if card.community and options.get("parameters"):
            call_with(card.community, options["parameters"], name)  # To name a misspelt setting.
        result: xr.Dataset = call_with(card.simulation, options, f"simulating {name}")
        return result
    regional = regional_model(name, options.pop("parameters", None))
    if regional.model.time == "continuous":
        options = {"time_step": 0.1, "steps": 500, **options}
    return stt.simulate(regional.model, regional.variation, **options)


def demo(
    name: str, out: str | os.PathLike[str] | None = None, *, progress: bool = True
) -> dict[str, xr.Dataset]:
    """Run a system's example study and its paper's analysis. A folder also gets the study."""
    card = get_system(name)
    texts, inputs = example_files(card), dict[Path, Writer]()
    if out is not None and check_destination(Path(out)):
        for file, text in texts.items():
            path = Path(out) / file
            if path.exists() and path.read_bytes() != text.encode():
                raise InputError(
                    f"{path} is not the demo's own file, and would be lost. Choose another folder, "
                    f"or use stt run {Path(out) / 'study.toml'}"
                )
            inputs[path] = partial(Path.write_bytes, data=text.encode())
    with tempfile.TemporaryDirectory() as folder:
        for file, text in texts.items():
            Path(folder, file).write_bytes(text.encode())
        results = run_study(folder, progress=progress)
    sides = card.demo() if card.demo else {"the card's own values": example_decomposition(card)}
    results |= {name: one.assign_attrs(side_analysis=1) for name, one in sides.items()}
    if out is not None:
        store(results, Path(out), inputs)
    return results


def compare(
    *sources: str | os.PathLike[str] | xr.Dataset, roles: Mapping[str, Role] | None = None
) -> xr.Dataset:
    """Compare registered systems, saved results and Datasets. With none, every system."""
    systems, results = registry().items["system"], {}
    for at, source in enumerate(sources or systems, start=1):
        if isinstance(source, xr.Dataset):
            name, result = stt.record(source, "model").get("name") or f"result {at}", source
        elif source not in systems and (Path(source).exists() or Path(source).suffix):
            path = Path(source)
            name = path.resolve().parent.name if path.stem == "result" else path.stem
            result = stt.load(path)
        else:
            name, result = str(source), example_decomposition(get_system(str(source)))
        results[f"{name} ({at})" if name in results else name] = result
    return stt.compare(results, roles=roles)


def verify(name: str | None = None) -> xr.Dataset:
    """Recompute the published claims of one system, or of all. ``holds`` says which agree."""
    cards = [get_system(name)] if name else list(registry().items["system"].values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
        claims = [(card.name, claim) for card in cards if card.claims for claim in card.claims()]
    if not claims:
        raise InputError(f"{name} makes no published claims, so there is nothing to verify.")

    def text(value: float | str) -> str:
        return value if isinstance(value, str) else f"{value:.6g}"

    columns = {
        "system": [system for system, _ in claims],
        "source": [claim.source for _, claim in claims],
        "quantity": [claim.quantity for _, claim in claims],
        "published": [text(claim.published) for _, claim in claims],
        "computed": [text(claim.computed) for _, claim in claims],
        "tolerance": [float(claim.tolerance) for _, claim in claims],
        "standing": [claim.standing for _, claim in claims],
        "basis": [claim.basis for _, claim in claims],
        "holds": [claim.holds for _, claim in claims],
    }
    dataset = xr.Dataset({key: ("claim", np.array(values)) for key, values in columns.items()})
    held = dataset.basis.values[dataset.holds.values]
    dataset.attrs["finding"] = (
        f"{(held == 'reproduced').sum()} claims are reproduced and {(~dataset.holds.values).sum()} "
        f"are missed. {(held == 'calibrated').sum()} more hold, but were used to set an input, and "
        "so do not count as reproduced."
    )
    citations = [card.citation for card in cards if card.claims]
    return stt.make_result(
        "verification", dataset.assign_coords(claim=1 + np.arange(len(claims))), citations=citations
    )
