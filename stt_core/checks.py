"""A check on a result, as data. Warnings are the messages of those that failed."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, get_args

from stt_core.errors import require_known

Outcome: TypeAlias = Literal["passed", "failed", "not checked"]


class Check(str):
    """What a check found. It is also its own message, so it can stand wherever a warning can.

    Attributes:
        topic: What it bears on. The report has a row for each topic, and always those for
            ``Counts``, ``Units``, ``Distribution``, ``Model choice`` and ``Range of the fit``.
        outcome: ``passed``, ``failed`` or ``not checked``.
        about: Anything that code may need to know of it, so that none need read the message: the
            ``input``, ``parameters``, ``candidate`` or ``key`` that it concerns, or a variable that
            it ``quotes``.
    """

    topic: str
    outcome: Outcome
    about: dict[str, str]

    def __new__(cls, topic: str, outcome: Outcome, message: str, **about: str) -> Check:
        require_known("outcome", [outcome], get_args(Outcome))
        check = super().__new__(cls, message)
        check.topic = topic
        check.outcome = outcome
        check.about = about
        return check

    def __getnewargs__(self) -> tuple[Any, ...]:  # For copying and pickling.
        return self.topic, self.outcome, self.message

    @property
    def message(self) -> str:
        """What was found; and if it failed, what to do."""
        return str(self)

    @classmethod
    def passed(cls, topic: str, message: str, **about: str) -> Check:
        """Record a check that ran, and found nothing wrong."""
        return cls(topic, "passed", message, **about)

    @classmethod
    def failed(cls, topic: str, message: str, **about: str) -> Check:
        """Record a check that failed. Its message is a warning."""
        return cls(topic, "failed", message, **about)

    @classmethod
    def of(cls, warning: str, topic: str = "") -> Check:
        """Take a check as it is, and plain text as the failure of one with this topic."""
        if isinstance(warning, cls):
            return warning
        return cls.failed(topic, warning)

    def reworded(self, message: str, **about: str) -> Check:
        """Give the same check with another message, and anything more that it is about."""
        return Check(self.topic, self.outcome, message, **{**self.about, **about})
