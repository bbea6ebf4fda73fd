"""The routes that read the history."""

import asyncio
import contextlib
import json
import sqlite3
import sys
from collections.abc import AsyncIterator, Callable
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from controller_service.api.models import EventPage, SamplePage
from controller_service.history import export
from controller_service.history.database import Range, column_names, read_events, read_samples, reading
from controller_service.history.historian import Historian
from controller_service.support.exchange import EventKind
from controller_service.support.web import refusals

Result = TypeVar("Result")

_EXPORTS_AT_ONCE = 2
_Id = Annotated[int | None, Query(ge=0, le=2**53)]
_Time = Annotated[datetime | None, Query(description="ISO 8601, UTC unless it says otherwise; or seconds since 1970")]


class _Csv(StreamingResponse):
    media_type = "text/csv"


def _seconds(moment: datetime | None) -> float | None:
    return None if moment is None else (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


async def _times(since: _Time = None, until: _Time = None) -> Range:
    return Range(since=_seconds(since), until=_seconds(until))


async def _page(since: _Time = None, until: _Time = None, after: _Id = None, before: _Id = None) -> Range:
    return Range(after, before, _seconds(since), _seconds(until))


def routes(historian: Historian) -> APIRouter:
    router, exports = APIRouter(tags=["history"], responses=refusals(422, 503)), asyncio.Semaphore(_EXPORTS_AT_ONCE)

    async def query(read: Callable[[sqlite3.Connection], Result]) -> Result:
        def run() -> Result:
            with reading(historian.path) as connection:
                return read(connection)

        try:
            return await asyncio.to_thread(run)
        except sqlite3.Error as error:
            raise HTTPException(503, f"the history cannot be read: {error}") from None

    @router.get("/events")
    async def events(
        rows: Annotated[Range, Depends(_page)],
        limit: Annotated[int, Query(ge=1, le=1000)] = 200,
        kind: EventKind | None = None,
    ) -> EventPage:
        """Oldest first: the newest events or, with `after` or `since`, the ones that follow."""
        if historian.unstored_events and not historian.problem:
            await asyncio.wrap_future(historian.flush())
        found = await query(lambda connection: read_events(connection, rows, limit, kind))
        if historian.problem and rows.before is None and rows.until is None:
            waiting = [(at, event) for at, event in historian.unstored_events if kind in (None, event.kind)]
            found += [{"id": None, "time": at, **asdict(event)} for at, event in waiting[-limit:]]
        return EventPage(events=found)

    @router.get("/history", response_model=SamplePage)
    async def samples(
        rows: Annotated[Range, Depends(_page)], limit: Annotated[int, Query(ge=1, le=5000)] = 1000
    ) -> Response:
        """Oldest first: the newest cycles or, with `after` or `since`, the ones that follow."""

        def render(connection: sqlite3.Connection) -> str:
            columns = ["id", "time", "cycle", "mode", "compromised", *column_names(connection)]
            # Row by row, because one long call to the encoder would keep the interpreter from the loop.
            body = ",".join(map(json.dumps, read_samples(connection, rows, limit)))
            return f'{{"columns":{json.dumps(columns)},"rows":[{body}]}}'

        return Response(await query(render), media_type="application/json")

    async def exported(rows: Range) -> AsyncIterator[bytes]:
        words = [sys.executable, "-P", "-m", export.__name__, str(historian.path), json.dumps(asdict(rows))]
        async with exports:
            process = await asyncio.create_subprocess_exec(
                *words, stdout=asyncio.subprocess.PIPE, start_new_session=True
            )
            assert process.stdout is not None
            try:
                while chunk := await process.stdout.read(2**16):
                    yield chunk
                if await process.wait():
                    raise OSError("the export failed; the reply is cut off so that it cannot pass for a whole one")
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
                await asyncio.shield(process.communicate())

    @router.get("/history.csv", response_class=_Csv)
    async def samples_as_csv(rows: Annotated[Range, Depends(_times)]) -> _Csv:
        """Every cycle in the range, streamed."""
        await asyncio.wrap_future(historian.flush())
        await query(column_names)
        return _Csv(exported(rows), headers={"Content-Disposition": 'attachment; filename="history.csv"'})

    return router
