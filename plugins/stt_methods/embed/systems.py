"""The Basic Model Interface for any registered system with dynamics. It needs the ``bmi`` extra."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from stt_core import InputError
from stt_core.toolkit.questions import Limit, Section
from stt_methods.dynamics.regional import RegionalModel
from stt_methods.dynamics.systems import regional_model
from stt_methods.embed.bmi import RegionalBmi
from stt_registry.toolkit.files import read_toml


@attrs.frozen(kw_only=True, eq=False)
class _Configuration(Section):
    system: str | None = None
    method: str | None = None
    time_step: float | None = None
    end_time: Limit | None = None
    parameters: Mapping[str, float] | None = None
    units: Mapping[str, str] | None = None
    shape: Sequence[int] | None = None
    spacing: Sequence[float] | None = None
    origin: Sequence[float] | None = None


class SystemBmi(RegionalBmi):
    """Set up by a TOML file that has at least ``format = 1`` and ``system = "NAME"``.

    Args:
        regional: The model to run if no file names a system. With one, no file is needed.
        **settings: The other arguments of ``RegionalBmi``. They stand wherever the file is silent.
    """

    def __init__(self, regional: RegionalModel | None = None, **settings: Any) -> None:
        super().__init__(regional, **settings)
        self._own_model = regional
        self._defaults = settings

    def initialize(self, config_file: str = "") -> None:
        if config_file:
            settings = read_toml(Path(config_file), _Configuration.of, 1).given()
        else:
            settings = {}
        parameters = settings.pop("parameters", {})
        regional = self._own_model
        if "system" in settings:
            regional = regional_model(settings.pop("system"))
        if regional is None:
            raise InputError(f'{config_file or "A file"} needs system = "NAME"; see stt list.')
        for name, value in parameters.items():
            regional = regional.with_setting(name, value)
        units = {**(self._defaults.get("units") or {}), **settings.pop("units", {})}
        super().__init__(regional, **{**self._defaults, **settings, "units": units})
        super().initialize()
