"""Annual plants with a seed bank, and the spatial storage effect."""

from stt_plugins.annual_plants import example, model, paper
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="annual-plants",
            title="Annual plants and the spatial storage effect",
            summary="In the field, yield is exp(E - C), and Cov(E,C) limits a common species. In "
            "the seed-bank model, that covariance lets species coexist.",
            citation=model.FIELD,
            model=model.YIELD,
            variation=model.BLOCKS,
            standing="illustrative",
            simulation=model.simulate,
            community=model.community,
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]
