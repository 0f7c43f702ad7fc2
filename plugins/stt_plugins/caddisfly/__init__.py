"""Caddisfly larvae that compete within riffles."""

from stt_plugins.caddisfly import example, model, paper
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="caddisfly",
            title="Caddisfly larvae in stream riffles",
            summary="Larvae compete within a riffle, and adults fly among riffles. Variation in "
            "larval density lowers emergence from the stream and damps its cycles.",
            citation=model.CITATION,
            model=model.RICKER,
            variation=model.OBSERVED,
            standing="inferred",
            variants={**model.CANDIDATES, "life-cycle": model.LIFE_CYCLE},
            candidates=tuple(model.CANDIDATES),
            dynamics=model.stream,
            simulation=model.simulate,
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]
