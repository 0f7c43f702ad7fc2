"""Scoring the study that a seed stands for."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from audit.families import FAMILIES
from audit.scoring import CrashedError, RefusedError, Score, Trial


class Outcome(NamedTuple):
    seed: int
    family: str
    score: Score
    traits: list
    compared: int
    message: str


def audit(seed, folder, family=None):
    """Draw and score one study. By default its family is drawn too."""
    generator = np.random.default_rng(seed)
    shares = np.array([share for _, share in FAMILIES.values()])
    family = family or str(generator.choice(list(FAMILIES), p=shares / shares.sum()))
    trial = Trial(Path(folder) / str(seed))
    try:
        with np.errstate(all="ignore"):
            FAMILIES[family][0](generator, trial)
    except CrashedError as crash:
        trial.note(Score.WRONG_IN_SILENCE, str(crash))
    except RefusedError as refusal:
        trial.note(Score.REFUSED_THOUGH_VALID, str(refusal))
    messages = [message for score, message in trial.findings if score == trial.score]
    traits = sorted(trial.traits)
    return Outcome(seed, family, trial.score, traits, trial.compared, "".join(messages[:1]))
