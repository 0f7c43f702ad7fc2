"""Logistic growth in patches."""

from stt_plugins.logistic import example, model, paper
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="logistic",
            title="Logistic patches",
            summary="The region is logistic too, with capacity K / (1 + CV²). All of the "
            "transition is covariance between fitness and density.",
            citation=model.CITATION,
            model=model.LOGISTIC,
            variation=model.PATCHES,
            standing="illustrative",
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]
