"""`controller-service learn`. It imports numpy only when it runs, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from controller_service.recordings.options import DateOrder, Decimal, Reading, TimeUnit
from controller_service.support.commands import JsonFlag, print_json
from controller_service.support.errors import InputError


def learn(
    log: Annotated[Path, typer.Argument(metavar="LOG.csv")],
    states: Annotated[str, typer.Option(metavar="A,B", help="The columns of the state x: names, or #3 for the third.")],
    leader: Annotated[str, typer.Option(metavar="C", help="The columns of the leader's input u.")],
    plc: Annotated[str, typer.Option(metavar="D", help="The columns of the PLC's output v.")],
    gamma: Annotated[float, typer.Option(help="The discount per period.")] = 0.95,
    span: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SPAN", help="Default: the range in the log. Repeatable.")
    ] = None,
    weight: Annotated[
        list[str] | None, typer.Option(metavar="NAME=WEIGHT", help="Default: 1/span^2. Repeatable.")
    ] = None,
    estimator: Annotated[
        Literal["projected", "quadratic"], typer.Option(help="quadratic is the paper's; it needs cleaner data.")
    ] = "projected",
    period: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The control period. Default: the log's usual step.")
    ] = None,
    max_gap: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="A longer step is a gap. Default: from the log's steps.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The time column, DATE,TIME for two, or none for row order.")
    ] = None,
    time_unit: Annotated[TimeUnit | None, typer.Option(help="The unit of a time column that holds numbers.")] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="How to read 01/02/2024.")] = None,
    decimal: Annotated[Decimal | None, typer.Option(help="The decimal mark, which settles 1,234.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="A code page other than Windows-1252, such as cp1251.")
    ] = None,
    missing: Annotated[
        list[float] | None, typer.Option(metavar="NUMBER", help="A number that stands for no reading. Repeatable.")
    ] = None,
    keep_glitches: Annotated[bool, typer.Option("--keep-glitches", help="Keep one-sample spikes.")] = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Write a file for learning.warm_start.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Learn a strategy from a recorded log, and show the fit on held-out rows."""
    from controller_service.recordings.lesson import learn_from
    from controller_service.recordings.log import read_log
    from controller_service.recordings.report import as_document, print_lesson
    from controller_service.recordings.warm_start import save_warm_start

    reading = Reading(
        states=states,
        leader=leader,
        plc=plc,
        time=time,
        time_unit=time_unit,
        period=period,
        max_gap=max_gap,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        missing=tuple(missing or ()),
        keep_glitches=keep_glitches,
    )
    recording = read_log(log, reading)
    try:
        lesson = learn_from(recording, gamma=gamma, estimator=estimator, spans=span or [], weights=weight or [])
    except InputError as error:
        raise InputError(f"{log}: {error}") from None
    if save:
        if save.exists() and save.samefile(log):
            raise InputError(f"{save}: --save would overwrite the log")
        save_warm_start(save, recording.names, recording.period, recording.samples())
    for warning in lesson.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(as_document(recording, lesson))
    else:
        print_lesson(recording, lesson)
