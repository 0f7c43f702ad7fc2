"""Using the package inside other frameworks: equations and BMI. It needs no hook."""

from stt_methods import dynamics

BUILDS_ON = (dynamics,)
