"""Running studies as a user would, and scoring what comes back."""

import enum
import signal
import traceback
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomlkit

import stt_core as stt
import stt_registry

HANG = 120  # Seconds of processor time. These studies take about one.


class Score(enum.IntEnum):
    """From best to worst. A study gets the worst of its findings."""

    RIGHT = 0
    UNSURE = 1  # Nothing was found wrong, but the reference could not check it all.
    REFUSED_TRULY = 2
    REFUSED_THOUGH_VALID = 3
    WRONG_WITH_WARNING = 4
    WRONG_IN_SILENCE = 5


class RefusedError(Exception):
    """The product refused a study, and this is its message."""


class CrashedError(Exception):
    """The product gave a traceback, or did not end."""


@dataclass
class Trial:
    """The runs of one study, and all that was found.

    Attributes:
        compared: How many numbers were checked.
    """

    folder: Path
    traits: set = field(default_factory=set)
    findings: list = field(default_factory=list)
    compared: int = 0
    runs: int = 0

    @property
    def score(self):
        return max((score for score, _ in self.findings), default=Score.RIGHT)

    def note(self, score, message):
        self.findings.append((score, message))

    @contextmanager
    def watching(self):
        """Tell a refusal from a traceback or a hang."""

        def stop(*_):
            raise TimeoutError(f"No answer in {HANG} s.")

        signal.signal(signal.SIGVTALRM, stop)
        signal.setitimer(signal.ITIMER_VIRTUAL, HANG)
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except stt.InputError as error:
            raise RefusedError(str(error).replace(str(self.folder), "")) from None
        except Exception as error:
            raise CrashedError("".join(traceback.format_exception(error, limit=-2))) from None
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)

    def run(self, document, tables, is_stored=True, with_report=False):
        """Run a study file, and give its results; if stored, as they come back from their files."""
        self.runs += 1
        folder = self.folder / f"run-{self.runs}"
        folder.mkdir(parents=True)
        for name, table in tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        data = {name: {"file": f"{name}.csv"} for name in tables}
        (folder / "study.toml").write_text(tomlkit.dumps(document | {"data": data}), "utf-8")
        stored = {}
        with self.watching():
            results = stt_registry.run_study(folder / "study.toml", progress=False)
            if with_report:
                stt.save(results, folder / "results")
            if not is_stored:
                return results
            for name, result in results.items():
                stt.summarise(result)
                stt.save(result, folder / f"{name}.nc")
                stored[name] = stt.load(folder / f"{name}.nc")
        return stored

    def check(self, what, got, expected, tolerance, warned="", causes=()):
        """Compare numbers. A miss is silent unless the warnings have one of its ``causes``."""
        got, expected = np.broadcast_arrays(got, expected)
        is_known = np.isfinite(expected)
        self.compared += int(is_known.sum())
        gaps = np.nan_to_num(abs(got - expected), nan=np.inf)
        is_wrong = is_known & ~(gaps <= tolerance)
        if not is_wrong.any():
            return
        worst = np.argmax(np.where(is_wrong, gaps, -1))
        self.miss(
            f"{what} is {got.flat[worst]:.8g}, not {expected.flat[worst]:.8g}", warned, causes
        )

    def miss(self, message, warned="", causes=()):
        is_explained = any(cause in warned for cause in causes)
        self.note(Score.WRONG_WITH_WARNING if is_explained else Score.WRONG_IN_SILENCE, message)

    def check_refusal(self, message, true_reasons):
        """Score the refusal of a study, or of one value in it, that has no answer."""
        if any(reason in message for reason in true_reasons):
            self.note(Score.REFUSED_TRULY, message)
        else:
            self.note(Score.WRONG_IN_SILENCE, f"The reason is not {true_reasons}: {message}")
