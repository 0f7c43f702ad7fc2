"""The Basic Model Interface for any registered system. It needs the ``bmi`` extra."""

from stt_core.released import SystemBmi

__all__ = ["SystemBmi"]
