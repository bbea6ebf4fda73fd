"""The scenario file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.support.arrays import Array, Weight, as_matrix, as_vector, as_weight, weight_matrix
from controller_service.support.errors import InputError
from controller_service.support.files import Section, read_toml, validate
from controller_service.support.signals import SignalTables
from plc_sim.plants.custom import CustomPlant
from plc_sim.plants.models import Cstr, Linear, LinearParameters, Plant, QuadrupleTank, TankParameters

_FOLDER = Path(__file__).parent
_Port = Annotated[int, Field(ge=1, le=65535)]
_Deviations = list[Annotated[float, Field(ge=0)]]


class PlantSection(Section):
    model: str
    dt: Annotated[float, Field(gt=0, le=86400)]
    parameters: dict[str, Any] = Field(default_factory=dict)
    process_noise: _Deviations | None = None
    sensor_noise: _Deviations | None = None


class AttackerSection(Section):
    Q2: Weight
    R21: Weight
    R22: Weight
    target: list[float] | None = None
    gamma: Annotated[float, Field(gt=0, lt=1)] = 0.95


class Clock(Section):
    kind: Literal["lockstep", "realtime"] = "realtime"
    speed: Annotated[float, Field(gt=0)] = 1.0
    timeout: Annotated[float, Field(gt=0, le=3600)] = 2.0


class PlantSecurity(Section):
    certificate: str
    key: str
    trusted: str
    user: str


class Network(Section):
    bind: str = "127.0.0.1"
    plant_host: str = "127.0.0.1"
    plc_host: str = "127.0.0.1"
    controller_host: str = "127.0.0.1"
    opcua_port: _Port = 4840
    remote_io_port: _Port = 5021
    plc_modbus_port: _Port = 5020
    controller_port: _Port = 8000
    plc_http_port: _Port = 8001

    @property
    def controller_url(self) -> str:
        return f"http://{self.controller_host}:{self.controller_port}"

    @property
    def plc_url(self) -> str:
        return f"http://{self.plc_host}:{self.plc_http_port}"


class Scenario(SignalTables):
    """A testbed. `controller` holds tables of the controller's own configuration, passed on as they are."""

    version: Literal[1] = 1
    name: str = "scenario"
    description: str = ""
    seed: Annotated[int, Field(ge=0)] = 0
    plant: PlantSection
    attacker: AttackerSection
    clock: Clock = Clock()
    network: Network = Network()
    security: PlantSecurity | None = None
    controller: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.build_plant(), self.noise, self.attacker_weights, self.attacker_target, self.plc_gain
        return self

    @property
    def columns(self) -> list[str]:
        """x1…, u1…, v1…"""
        return [f"{letter}{i + 1}" for letter, size in zip("xuv", self.sizes, strict=True) for i in range(size)]

    @property
    def period(self) -> float:
        """Wall-clock seconds per cycle on the real-time clock."""
        return self.plant.dt / self.clock.speed

    @property
    def noise(self) -> tuple[Array, Array]:
        """Standard deviations of the process noise and of the sensors."""
        n = self.sizes[0]
        process, sensor = (
            as_vector(f"plant.{key}", getattr(self.plant, key) or [0.0] * n, n)
            for key in ("process_noise", "sensor_noise")
        )
        return process, sensor

    @property
    def attacker_weights(self) -> list[Array]:
        """Q2, R21 and R22."""
        return [
            as_weight(
                f"attacker.{key}",
                weight_matrix(f"attacker.{key}", getattr(self.attacker, key), size),
                definite=key != "Q2",
            )
            for key, size in zip(("Q2", "R21", "R22"), self.sizes, strict=True)
        ]

    @property
    def attacker_target(self) -> Array:
        return as_vector("attacker.target", self.attacker.target or self.x.setpoint, self.sizes[0])

    @property
    def plc_gain(self) -> Array:
        """The gain that the PLC has until the leader sends one."""
        (n, _, m2), given = self.sizes, self.controller.get("learning", {}).get("K2")
        return np.zeros((m2, n)) if given is None else as_matrix("controller.learning.K2", given, m2, n)

    def build_plant(self) -> Plant:
        model, dt, parameters = self.plant.model, self.plant.dt, self.plant.parameters
        plant: QuadrupleTank | Cstr
        if model == "linear":
            return Linear(validate(LinearParameters, parameters, "plant.parameters"), dt, self.point, self.sizes)
        if ":" in model:
            return CustomPlant(model, dt, parameters, self.point, self.sizes)
        if model == "quadruple_tank":
            plant = QuadrupleTank(validate(TankParameters, parameters, "plant.parameters"), dt)
        elif model == "cstr":
            validate(Section, parameters, "plant.parameters")
            plant = Cstr(dt)
        else:
            raise InputError(f"plant.model must be linear, quadruple_tank, cstr or FILE.py:Class, but is {model!r}")
        if plant.sizes != self.sizes:
            raise InputError(
                f"the {model} model has {plant.sizes} signals in x, u and v, but the scenario names {self.sizes}"
            )
        return plant


def bundled_scenarios() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load_scenario(name_or_path: str | Path) -> Scenario:
    """A bundled scenario by name, or the one in a TOML file."""
    path = Path(name_or_path)
    if str(name_or_path) in bundled_scenarios():
        path = _FOLDER / f"{name_or_path}.toml"
    elif not path.exists() and not path.suffix:
        raise InputError(f"{name_or_path}: neither a file nor a bundled scenario ({', '.join(bundled_scenarios())})")
    document = {"name": path.stem} | read_toml(path)
    _anchor_paths(document, path.parent.resolve())
    return validate(Scenario, document, str(path))


def _anchor_paths(document: dict[str, Any], folder: Path) -> None:
    """The testbed copies a scenario elsewhere, so paths in it are made absolute."""
    plant, files = document.get("plant"), ("certificate", "key", "trusted")
    if isinstance(plant, dict) and ".py:" in str(plant.get("model")):
        plant["model"] = str(folder / str(plant["model"]))
    for route, keys in (
        (["security"], files),
        (["controller", "opcua", "security"], files),
        (["controller", "learning"], ("warm_start",)),
    ):
        table: Any = document
        for name in route:
            table = table.get(name) if isinstance(table, dict) else None
        for key in keys:
            if isinstance(table, dict) and isinstance(table.get(key), str):
                table[key] = str(folder / table[key])
