"""What can be done with a registered system, by its name."""

from __future__ import annotations

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError
from stt_registry.card import ModelCard
from stt_registry.catalogue import registry
from stt_registry.examples import example_files
from stt_registry.folders import Writer
from stt_registry.lookup import get_system
from stt_registry.storage import check_destination, store
from stt_registry.study import run_study


def example_decomposition(card: ModelCard) -> xr.Dataset:
    """Return the card's model over the card's variation."""
    return stt.add_standing(stt.decompose(card.variant(), card.variation), card.standing)


def demo(
    name: str, out: str | os.PathLike[str] | None = None, *, progress: bool = True
) -> dict[str, xr.Dataset]:
    """Run a system's example study and its paper's analysis. A folder also gets the study."""
    card = get_system(name)
    texts = example_files(card)
    inputs = dict[Path, Writer]()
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
    if card.demo:
        sides = card.demo()
    else:
        sides = {"the card's own values": example_decomposition(card)}
    results |= {name: one.assign_attrs(side_analysis=1) for name, one in sides.items()}
    if out is not None:
        store(results, Path(out), inputs)
    return results


def verify(name: str | None = None) -> xr.Dataset:
    """Recompute the published claims of one system, or of all. ``holds`` says which agree."""
    if name:
        cards = [get_system(name)]
    else:
        cards = list(registry().items["system"].values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
        claims = [(card.name, claim) for card in cards if card.claims for claim in card.claims()]
    if not claims:
        raise InputError(f"{name} makes no published claims, so there is nothing to verify.")

    def text(value: float | str) -> str:
        if isinstance(value, str):
            return value
        return f"{value:.6g}"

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
