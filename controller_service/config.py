"""The daemon's configuration file."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller_service.fieldbus.settings import Loop, Modbus, OpcUa
from controller_service.supervisor.settings import Settings
from controller_service.support.errors import InputError
from controller_service.support.files import Section, read_toml, validate


class Api(Section):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 8000
    simulator_url: Annotated[str, Field(pattern=r"^https?://[^\s]+$")] | None = None


class History(Section):
    directory: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]+$")] = "history"
    samples: Annotated[int, Field(ge=100, le=10**12)] = 2_000_000
    events: Annotated[int, Field(ge=100, le=10**12)] = 100_000
    plant_id: str | None = None


class Config(Settings):
    """What to control, where the signals are, and where to serve."""

    version: Literal[1] = 1
    loop: Loop
    opcua: OpcUa
    modbus: Modbus
    api: Api = Api()
    history: History = History()

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        if self.u.min is None or self.u.max is None:
            raise InputError("u.min and u.max are needed: nothing is written to a plant without limits")
        if len(self.modbus.outputs) != len(self.v.names):
            raise InputError(f"modbus.v gives {len(self.modbus.outputs)} values, but v has {len(self.v.names)} names")
        if self.loop.clock == "lockstep" and self.opcua.u_cycle is None:
            raise InputError("a lockstep plant needs opcua.u_cycle, to know when the leader has answered")
        return self

    @property
    def control(self) -> Settings:
        """The supervisor's part, which is all that the worker process has to load."""
        return Settings(**{key: getattr(self, key) for key in Settings.model_fields})


def load_config(path: Path) -> Config:
    return validate(Config, read_toml(path), str(path))
