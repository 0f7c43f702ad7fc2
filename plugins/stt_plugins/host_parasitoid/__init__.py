"""Hosts, and parasitoids that vary among patches."""

from collections.abc import Callable

import stt_core as stt
from stt_plugins.host_parasitoid import example, model, paper
from stt_registry.card import Example, ModelCard
from stt_registry.hooks import hookimpl


@hookimpl
def stt_systems() -> list[ModelCard]:
    return [
        ModelCard(
            name="host-parasitoid",
            title="Nicholson-Bailey hosts and parasitoids",
            summary="Locally the interaction is unstable. Enough variation in parasitoid density "
            "stabilises it: with a gamma distribution, exactly when CV² exceeds 1.",
            citation=model.CITATION,
            model=model.NICHOLSON_BAILEY,
            variation=model.patches(correlation=0.0),
            standing="illustrative",
            variants={"parasitism": model.PARASITISM},
            dynamics=model.region,
            example=Example(example.STUDY, example.tables),
            demo=paper.demo,
            claims=paper.claims,
        )
    ]


@hookimpl
def stt_estimators() -> dict[str, Callable[..., stt.Estimator]]:
    return {"parasitism-risk": model.risk_estimator}
