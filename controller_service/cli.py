"""The `controller-service` command. Each subcommand imports what it needs, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from controller_service.support.commands import JsonFlag, new_app, print_json, run_app
from controller_service.support.errors import InputError

app = new_app("Keeps an industrial process on target after its PLC has been compromised.")

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG.toml")]


@app.command()
def run(config: ConfigFile) -> None:
    """Run the daemon until SIGINT or SIGTERM."""
    from controller_service.config import load_config
    from controller_service.daemon import serve
    from controller_service.support.lifecycle import configure_logging, run_until_signalled

    settings = load_config(config)
    configure_logging()
    run_until_signalled(lambda: serve(settings, config.parent))


@app.command()
def design(
    game: Annotated[Path, typer.Argument(metavar="GAME.json")],
    incentive: Annotated[
        Literal["auto", "static", "memory"],
        typer.Option(help="static is the paper's M; auto takes that where it is exact and within the budget."),
    ] = "auto",
    max_gain: Annotated[float, typer.Option(help="The budget for the incentive's gain.")] = 10.0,
    delay: Annotated[int, typer.Option(min=0, max=1, help="1 where v is known only a cycle later.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Design a strategy for a game with known dynamics."""
    from controller_service import game as mathematics
    from controller_service.printing import print_design

    problem = mathematics.load_game(game)
    try:
        result = mathematics.design(problem, incentive=incentive, max_gain=max_gain, delay=delay)
    except InputError as error:
        raise InputError(f"{game}: {error}") from None
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(result.as_dict())
    else:
        print_design(result)


def main() -> None:
    run_app(app)
