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
from stt_registry.card import Claim, ModelCard
from stt_registry.catalogue import registry
from stt_registry.examples import example_files
from stt_registry.folders import Writer
from stt_registry.lookup import get_system
from stt_registry.storage import check_destination, store
from stt_registry.study import run_study


def example_decomposition(card: ModelCard) -> xr.Dataset:
    """Decompose the card's model over the card's example variation."""
    result = stt.decompose(card.variant(), card.variation)
    return stt.add_standing(result, card.standing)


def demo(
    name: str, out: str | os.PathLike[str] | None = None, *, progress: bool = True
) -> dict[str, xr.Dataset]:
    """Run a system's example study on simulated data, and then its paper's own analysis.

    Args:
        name: A registered system, as ``stt list`` shows it.
        out: A file or folder to save the results in, as for ``stt.save``. A folder also gets the
            example's ``study.toml`` and tables, to adapt to your own data.
        progress: Whether to show the progress of a long run.

    Returns:
        The results by name. Those that are not part of the example study have the attribute
        ``side_analysis``.

    Examples:
        >>> from stt_registry import demo
        >>> results = demo("logistic", progress=False)
        >>> results["result"].attrs["layout"]
        'decomposition'
    """
    card = get_system(name)
    texts = example_files(card)
    example_writers: dict[Path, Writer] = {}
    if out is not None:
        is_folder = check_destination(Path(out))
        if is_folder:
            example_writers = _example_writers(texts, Path(out))

    with tempfile.TemporaryDirectory() as folder:
        for file_name, text in texts.items():
            Path(folder, file_name).write_bytes(text.encode())
        results = run_study(folder, progress=progress)

    if card.demo:
        side_analyses = card.demo()
    else:
        side_analyses = {"the card's own values": example_decomposition(card)}
    for part_name, part in side_analyses.items():
        results[part_name] = part.assign_attrs(side_analysis=1)
    if out is not None:
        store(results, Path(out), example_writers)
    return results


def _example_writers(texts: dict[str, str], folder: Path) -> dict[Path, Writer]:
    """Return a writer for each file of an example. Raise InputError if one would replace edits."""
    writers: dict[Path, Writer] = {}
    for file_name, text in texts.items():
        path = folder / file_name
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(
                f"{path} is not the demo's own file, and would be lost. Choose another folder, "
                f"or use stt run {folder / 'study.toml'}"
            )
        writers[path] = partial(Path.write_bytes, data=text.encode())
    return writers


def verify(name: str | None = None) -> xr.Dataset:
    """Recompute the numbers that a system's paper published, and compare the two.

    Args:
        name: A registered system. By default, all of them.

    Returns:
        A result along the dimension ``claim``, with the ``system`` and the fields of each
        ``Claim``. ``published`` and ``computed`` are text, and ``holds`` says which agree.

    Examples:
        >>> from stt_registry import verify
        >>> result = verify("logistic")
        >>> bool(result.holds.all())
        True
    """
    if name:
        cards = [get_system(name)]
    else:
        cards = list(registry().items["system"].values())
    systems: list[str] = []
    claims: list[Claim] = []
    citations = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
        for card in cards:
            if not card.claims:
                continue
            citations.append(card.citation)
            for claim in card.claims():
                systems.append(card.name)
                claims.append(claim)
    if not claims:
        raise InputError(f"{name} makes no published claims, so there is nothing to verify.")
    dataset = _tabulate_claims(systems, claims)
    dataset.attrs["finding"] = _verification_finding(dataset)
    return stt.make_result("verification", dataset, citations=citations)


def _tabulate_claims(systems: list[str], claims: list[Claim]) -> xr.Dataset:
    columns = {
        "system": systems,
        "source": [claim.source for claim in claims],
        "quantity": [claim.quantity for claim in claims],
        "published": [_format_claimed_value(claim.published) for claim in claims],
        "computed": [_format_claimed_value(claim.computed) for claim in claims],
        "tolerance": [float(claim.tolerance) for claim in claims],
        "standing": [claim.standing for claim in claims],
        "basis": [claim.basis for claim in claims],
        "holds": [claim.holds for claim in claims],
    }
    dataset = xr.Dataset({name: ("claim", np.array(values)) for name, values in columns.items()})
    return dataset.assign_coords(claim=1 + np.arange(len(claims)))


def _format_claimed_value(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.6g}"


def _verification_finding(claims: xr.Dataset) -> str:
    holds = claims.holds.values
    basis = claims.basis.values
    reproduced_count = np.count_nonzero(holds & (basis == "reproduced"))
    calibrated_count = np.count_nonzero(holds & (basis == "calibrated"))
    missed_count = np.count_nonzero(~holds)
    return (
        f"{reproduced_count} claims are reproduced and {missed_count} are missed. "
        f"{calibrated_count} more hold, but were used to set an input, and so do not count as "
        "reproduced."
    )
