"""Lotka-Volterra competitors in patches."""

from stt_plugins.lotka_volterra import example, model, paper
from stt_plugins.lotka_volterra.model import competition_model, regional_coefficients
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl

__all__ = ["competition_model", "regional_coefficients"]


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="lotka-volterra",
            title="Lotka-Volterra competition",
            summary="The region is Lotka-Volterra too, with coefficients α_ij (1 + σ_ij). Species "
            "that use space differently can coexist although one would win in any patch.",
            citation=model.CITATION,
            model=model.TWO_SPECIES,
            variation=model.SEPARATED,
            standing="illustrative",
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]
