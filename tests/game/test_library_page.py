"""docs/library.md says what the code does."""

import re
from pathlib import Path
from types import ModuleType

import pytest

from controller_service import game, learning

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "library.md").read_text(encoding="utf-8")


def test_the_example_prints_what_its_comments_say(capsys: pytest.CaptureFixture[str]) -> None:
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"  # (.*)", example)


@pytest.mark.parametrize("package", [game, learning])
def test_the_tables_list_exactly_the_public_names(package: ModuleType) -> None:
    table = PAGE.split(f"## `{package.__name__}`")[1].split("\n\n")[1]
    assert sorted(re.findall(r"^\| `(\w+)", table, re.MULTILINE)) == sorted(package.__all__)
