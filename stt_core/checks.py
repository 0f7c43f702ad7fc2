"""The outcome of a check on a result, as data. A warning is the message of a check that failed."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, get_args

from stt_core.errors import require_known

Outcome: TypeAlias = Literal["passed", "failed", "not checked"]


class Check(str):
    """What a check found. It is also a string, its message, so it can be used as any warning can.

    Attributes:
        topic: What was checked. The report has a row for each topic, and always has the rows
            ``Counts``, ``Units``, ``Distribution``, ``Model choice`` and ``Range of the fit``.
        outcome: ``passed``, ``failed`` or ``not checked``.
        message: What was found and, if the check failed, what the user can do.
        about: Details for code to use, so that no code has to read the message: the ``input``,
            ``parameters``, ``candidate`` or ``key`` that it concerns, or a variable that it
            ``quotes``.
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
        """The message, as a plain string."""
        return str(self)

    @classmethod
    def passed(cls, topic: str, message: str, **about: str) -> Check:
        """Record a check that ran and found nothing wrong.

        Args:
            topic: What was checked, such as ``Units``.
            message: What was found.
            **about: Details for code to use, such as ``input="N"``.

        Returns:
            A check whose outcome is ``passed``.
        """
        return cls(topic, "passed", message, **about)

    @classmethod
    def failed(cls, topic: str, message: str, **about: str) -> Check:
        """Record a check that failed. A result issues its message as a warning.

        Args:
            topic: What was checked, such as ``Units``.
            message: What is wrong, and what the user can do.
            **about: Details for code to use, such as ``input="N"``.

        Returns:
            A check whose outcome is ``failed``.
        """
        return cls(topic, "failed", message, **about)

    @classmethod
    def of(cls, warning: str, topic: str = "") -> Check:
        """Turn a warning into a check, if it is not one already.

        Args:
            warning: A check, or plain text.
            topic: The topic to give to plain text.

        Returns:
            The same check, or a failed check with the text as its message.
        """
        if isinstance(warning, cls):
            return warning
        return cls.failed(topic, warning)

    def reworded(self, message: str, **about: str) -> Check:
        """Copy the check with another message.

        Args:
            message: The new message.
            **about: Details to add to those that the check has.

        Returns:
            A check with the same topic and outcome.
        """
        details = {**self.about, **about}
        return Check(self.topic, self.outcome, message, **details)
