"""Reads a game file."""

from pathlib import Path
from typing import Literal

from controller_service.game.model import Cost, Dynamics, Game
from controller_service.support.errors import InputError
from controller_service.support.files import Section, read_json, validate

_Matrix = list[list[float]]


class _GameFile(Section):
    version: Literal[1] = 1
    name: str = ""
    A: _Matrix
    B1: _Matrix
    B2: _Matrix
    gamma: float
    Q1: _Matrix
    R11: _Matrix
    R12: _Matrix
    Q2: _Matrix
    R21: _Matrix
    R22: _Matrix
    target: list[float] | None = None
    noise: list[float] | float | None = None


def load_game(path: Path | str) -> Game:
    """The game in a JSON file. Errors name the file, the key and the cause."""
    file = validate(_GameFile, read_json(Path(path)), str(path))
    try:
        dynamics = Dynamics(file.A, file.B1, file.B2)
        attacker = Cost(file.Q2, file.R21, file.R22, names=("Q2", "R21", "R22"))
        attacker.check_sizes(dynamics.sizes)
        return Game(
            dynamics,
            leader=Cost(file.Q1, file.R11, file.R12, names=("Q1", "R11", "R12")),
            attacker=Cost(attacker.Q, attacker.Ru, attacker.Rv, file.target),
            gamma=file.gamma,
            noise=[file.noise] * dynamics.n if isinstance(file.noise, float) else file.noise,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
