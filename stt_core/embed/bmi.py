"""A regional model behind the Basic Model Interface. It needs the ``bmi`` extra."""

from stt_core.released import RegionalBmi

__all__ = ["RegionalBmi"]
