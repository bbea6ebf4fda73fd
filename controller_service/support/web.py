"""What both HTTP servers have in common: the token, the limits on a request, and running under uvicorn."""

import asyncio
import contextlib
import hmac
import os
import re
import secrets
import socket
import sys
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from pydantic import BaseModel
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller_service.support.errors import InputError
from controller_service.support.files import describe_faults

MAX_BODY_BYTES = 512 * 2**10
MAX_NESTING = 16
_BODY_SECONDS = 10.0
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)

BEARER = HTTPBearer(auto_error=False)
"""Only describes the token in the OpenAPI document; `_Guard` checks it."""


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The refusals that a route can give, for its OpenAPI description."""
    return {status: {"model": Problem} for status in statuses}


def token_from_environment(variable: str) -> str:
    """The token in the variable; where that is unset, a new one, shown once."""
    if token := os.environ.get(variable, "").strip():
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{variable} must consist of printable ASCII characters")
        return token
    token = secrets.token_urlsafe(24)
    print(f"{variable} is not set. For this run: {variable}={token}", file=sys.stderr, flush=True)
    return token


def _is_json(headers: dict[bytes, bytes], body: bytes) -> bool:
    """Also where it is not labelled as such, as `curl -d` sends it."""
    label = headers.get(b"content-type", b"").lower()
    return b"json" in label or (not label.startswith(b"text/") and body.lstrip().startswith((b"{", b"[")))


def _too_deep(body: bytes) -> bool:
    depth = 0
    for match in _STRING_OR_BRACKET.finditer(body):
        depth += {b"[": 1, b"{": 1, b"]": -1, b"}": -1}.get(match[0], 0)
        if depth > MAX_NESTING:
            return True
    return False


class _Guard:
    """Checks the token of every request that changes something, then its size, before anything parses it."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] not in ("POST", "PUT", "PATCH", "DELETE"):
            await self._app(scope, receive, send)
            return
        body = await self._admit(dict(scope["headers"]), receive)
        if isinstance(body, JSONResponse):
            await body(scope, receive, send)
            return
        if _is_json(dict(scope["headers"]), body):
            others = [header for header in scope["headers"] if header[0] != b"content-type"]
            scope = {**scope, "headers": [*others, (b"content-type", b"application/json")]}
        pending: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return pending.pop() if pending else await receive()

        await self._app(scope, replay, send)

    async def _admit(self, headers: dict[bytes, bytes], receive: Receive) -> bytes | JSONResponse:
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), self._token):
            detail = "this request needs the header Authorization: Bearer <token>, with the right token"
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
        too_large = JSONResponse({"detail": f"the body is larger than {MAX_BODY_BYTES // 2**10} KiB"}, 413)
        if int(headers.get(b"content-length", b"0")) > MAX_BODY_BYTES:
            return too_large
        body, more = b"", True
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                while more and len(body) <= MAX_BODY_BYTES:
                    message = await receive()
                    if message["type"] != "http.request":
                        raise TimeoutError
                    body, more = body + message.get("body", b""), message.get("more_body", False)
        except TimeoutError:
            return JSONResponse({"detail": "the body did not arrive whole"}, 408)
        if len(body) > MAX_BODY_BYTES:
            return too_large
        if _is_json(headers, body) and _too_deep(body):
            return JSONResponse({"detail": f"the body is nested more than {MAX_NESTING} levels deep"}, 422)
        return body


def new_api(title: str, token: str) -> FastAPI:
    """An application that guards its changes and answers bad input with 422 and the cause."""
    app = FastAPIOffline(title=title, version="1", redoc_url=None, swagger_ui_parameters={"validatorUrl": None})
    app.add_middleware(_Guard, token=token)

    def refuse(detail: str) -> JSONResponse:
        return JSONResponse({"detail": detail.encode(errors="replace").decode()}, 422)

    @app.exception_handler(InputError)
    async def bad_input(_: Request, error: InputError) -> JSONResponse:
        return refuse(str(error))

    @app.exception_handler(RequestValidationError)
    async def bad_request(_: Request, error: RequestValidationError) -> JSONResponse:
        return refuse(describe_faults([{**fault, "loc": fault["loc"][1:] or fault["loc"]} for fault in error.errors()]))

    return app


class _Revalidated(StaticFiles):
    """So that a browser never mixes an old script with a new page."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["Cache-Control"] = "no-cache"
        return response


def add_pages(app: FastAPI, folder: Path) -> None:
    """Serves the folder's index.html at /, and its files under /static. A page may run no script from elsewhere."""
    policy = "default-src 'self'; img-src 'self' data:; frame-src http: https:; base-uri 'none'; form-action 'self'"
    app.mount("/static", _Revalidated(directory=folder))

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(
            folder / "index.html", headers={"Content-Security-Policy": policy, "Cache-Control": "no-cache"}
        )


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@contextlib.asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    """Serves the application on the socket while the block runs. Signals stay with the caller."""
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=1,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
