"""Periphyton and its grazers on stream rocks."""

from stt_plugins.periphyton import example, model, paper
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="periphyton",
            title="Periphyton and grazers on stream rocks",
            summary="Periphyton grows and is grazed on each rock. Variation among rocks removes "
            "nearly all of its net growth in the stream. Mean grazer density is inferred.",
            citation=model.CITATION,
            model=model.SHORT_TERM,
            variation=model.ROCKS,
            standing="inferred",
            variants={**model.GROWTH, **model.REMOVAL, "with-grazers": model.WITH_GRAZERS},
            candidates=tuple(model.GROWTH),
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]
