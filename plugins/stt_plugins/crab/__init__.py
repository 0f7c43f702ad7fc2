"""Porcelain crabs under rocks, with sites linked by larvae."""

from stt_plugins.crab import example, model, paper
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="crab",
            title="Porcelain crabs on rocks and among sites",
            summary="Adults vary among rocks and sites; predators and larval supply among sites "
            "only. The source gives no equations or values, so all of these are illustrative, "
            "chosen to show its pattern.",
            citation=model.CITATION,
            model=model.CHANGE,
            variation=model.COAST,
            standing="illustrative",
            variants={"next-year": model.NEXT_YEAR},
            dynamics=model.coast,
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]
