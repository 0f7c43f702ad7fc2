"""The Basic Model Interface for any registered system with dynamics. It needs the ``bmi`` extra."""

from pathlib import Path

from stt_core.embed.bmi import RegionalBmi
from stt_core.errors import InputError
from stt_registry.schema import ByName, read_toml
from stt_registry.systems import regional_model

_SCHEMA = {
    "system": str,
    "method": str,
    "time_step": float,
    "end_time": float,
    "parameters": ByName(float),
    "units": ByName(str),
}


class SystemBmi(RegionalBmi):
    """Set up by a TOML file that has at least ``format = 1`` and ``system = "NAME"``."""

    def initialize(self, config_file: str = "") -> None:
        settings = read_toml(Path(config_file), _SCHEMA, 1)
        if "system" not in settings:
            raise InputError(f'{config_file} needs system = "NAME"; see stt list.')
        regional = regional_model(settings.pop("system"), settings.pop("parameters", None))
        super().__init__(regional, **settings)
        super().initialize()
