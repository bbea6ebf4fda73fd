"""Bad input is refused by name, by the library and by `controller-service design`."""

import json
import math
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from controller_service.cli import main
from controller_service.game import Dynamics, InputError, design, memory_incentive, predict
from tests.game.examples import TANKS, build

BAD_GAMES = [
    ({"A": [[1, 0]]}, "A must have shape"),
    ({"A": [[1, 0], [1]]}, "A must be a matrix"),
    ({"A": []}, "A must be a matrix"),
    ({"B1": [[1]]}, "B1 must have shape"),
    ({"B2": [0.1, 0.4]}, r"B2\[1\]: .*list"),
    ({"Q1": [[1]]}, "Q1 must have shape"),
    ({"R21": [[1, 0], [0, 1]]}, "R21 must have shape"),
    ({"Q2": [[1, 0.5], [0, 1]]}, "Q2 is not symmetric"),
    ({"Q1": [[1, 2], [2, 1]]}, "Q1 is not positive semidefinite"),
    ({"R11": [[0]]}, "R11 is not positive definite"),
    ({"R22": [[-1]]}, "R22 is not positive definite"),
    ({"A": [[math.nan, 0], [0, 1]]}, r"A\[1\]\[1\]: .*finite"),
    ({"gamma": 1}, "gamma must lie"),
    ({"target": [1]}, "target must be a list of 2"),
    ({"noise": [1, -1]}, "noise .* negative"),
    ({"noise": [1e300, 1]}, "noise is too large"),
    ({"Q3": [[1]]}, "Q3: unknown key"),
    ({"A": [[2, 0], [0, 0.5]], "B1": [[0], [1]], "B2": [[0], [1]]}, "cannot be stabilised: A "),
    ({"A": [[1, 0], [0, 0.5]], "B1": [[0], [1]], "B2": [[0], [1]]}, "cannot be stabilised: A "),
    ({"A": [[1.2, 0], [0, 0.5]], "gamma": 0.1}, "unstable .* raise gamma"),
    ({"target": [1e300, 0]}, "too far apart"),
    ({"B1": [[1e300], [1]]}, "too far apart"),
]


def run(monkeypatch: pytest.MonkeyPatch, path: Path, game: dict[str, Any], *options: str) -> object:
    """The exit status of `controller-service design`."""
    path.write_text(json.dumps(game))
    monkeypatch.setattr(sys, "argv", ["controller-service", "design", str(path), *options])
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


@pytest.mark.parametrize(("change", "message"), BAD_GAMES)
def test_a_bad_file(
    change: dict[str, Any],
    message: str,
    tmp_path: Path,
    monkeypatch: pytest.MonkeyPatch,
    capsys: pytest.CaptureFixture[str],
) -> None:
    assert run(monkeypatch, tmp_path / "game.json", TANKS | change, "--json") == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert re.search(rf"game\.json: .*{message}", output.err)


@pytest.mark.parametrize("noise", [1, 0.5, [1, 2]])
def test_a_good_file(
    noise: object, tmp_path: Path, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> None:
    assert run(monkeypatch, tmp_path / "game.json", TANKS | {"noise": noise}, "--json", "--max-gain", "inf") == 0
    expected = design(build(TANKS | {"noise": np.ones(2) * noise}), max_gain=math.inf).as_dict()
    assert json.loads(capsys.readouterr().out) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gain": math.nan}, "max_gain must be positive"),
        ({"max_gain": 0}, "max_gain must be positive"),
        ({"delay": 2}, "delay must be 0 or 1"),
        ({"incentive": "best"}, "incentive must be"),
        ({"incentive": "static", "delay": 1}, "static incentive needs this cycle's v"),
    ],
)
def test_bad_design_options(options: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        design(build(TANKS), **options)


@pytest.mark.parametrize(("name", "value"), [("decay", 1), ("decay", math.nan), ("ridge", -1), ("delay", 2)])
def test_bad_memory_options(name: str, value: Any) -> None:
    with pytest.raises(InputError, match=f"{name} must"):
        memory_incentive(build(TANKS), **{name: value})


def test_nan_in_the_library() -> None:
    with pytest.raises(InputError, match="B2 holds a value that is not finite"):
        Dynamics([[1]], [[1]], [[math.nan]])


@pytest.mark.parametrize(("name", "value"), [("M", np.ones((2, 2))), ("F", 2 * np.eye(3)), ("offset", np.ones(2))])
def test_a_bad_strategy(name: str, value: Any) -> None:
    with pytest.raises(InputError, match=f"{name} must"):
        predict(build(TANKS), replace(memory_incentive(build(TANKS)), **{name: value}))
