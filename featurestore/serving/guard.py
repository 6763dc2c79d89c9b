"""What every request passes through: the token, the limits, the log and the counts.

This is plain ASGI, so that a request is refused before any of its body is read.
"""

import asyncio
import hashlib
import hmac
import logging
import time
import traceback

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from featurestore.serving.metrics import Metrics
from featurestore.serving.settings import BYTES_PER_MB, Settings

logger = logging.getLogger("featurestore.serving")

OPEN_PATHS = frozenset({"/", "/health", "/openapi.json"})
# Monitors must get through to a busy server, and would fill its log.
MONITORING_PATHS = frozenset({"/health", "/metrics"})
RETRY_SOON = {"Retry-After": "1"}
COMMON_HEADERS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]
CLIENT_LEFT = 499


def problem(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    """Return the response to a request that is refused."""
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status, headers)


class Guard:
    """Middleware. All of it runs on the event loop, so its count needs no lock."""

    def __init__(self, app: ASGIApp, settings: Settings, metrics: Metrics) -> None:
        self._app = app
        self._limits = settings.limits
        self._token_digest = hashlib.sha256(settings.token.encode()).digest()
        self._metrics = metrics
        self._in_hand = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer a request, and note its route, status and time: never its address or body."""
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status = time.perf_counter(), CLIENT_LEFT

        async def send_noted(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], *COMMON_HEADERS]
            await send(message)

        try:
            await self._admit(scope, receive, send_noted)
        except ClientDisconnect:
            pass
        except Exception as error:
            # Its text may quote an id or a sample.
            where = "".join(traceback.format_tb(error.__traceback__))
            logger.error("A request raised %s:\n%s", type(error).__name__, where)
            await problem(500, "The server failed; its log says where.")(scope, receive, send_noted)
        route, duration_s = getattr(scope.get("route"), "path", "-"), time.perf_counter() - started
        self._metrics.count(route, status, duration_s)
        if scope["path"] not in MONITORING_PATHS:
            logger.info("%s %d in %.1f ms", route, status, 1000 * duration_s)
        return None

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        if refusal := self._refusal(scope):
            return await refusal(scope, receive, send)
        self._in_hand += 1
        try:
            return await self._app(scope, self._bounded(receive), send)
        finally:
            self._in_hand -= 1

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        path, headers = scope["path"], Headers(scope=scope)
        if path not in OPEN_PATHS and not self._has_token(headers):
            detail = "The token is missing or wrong; send the header Authorization: Bearer TOKEN."
            return problem(401, detail, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > self._limits.max_body_mb * BYTES_PER_MB:
            return problem(413, self._too_large)
        if path not in MONITORING_PATHS and self._in_hand >= self._limits.max_requests:
            detail = f"The server has {self._in_hand} requests in hand, its limit; try again soon."
            return problem(503, detail, RETRY_SOON)
        return None

    def _has_token(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        # Digests have one length, so the time taken doesn't tell the token's either.
        digest = hashlib.sha256(token.strip().encode("latin-1")).digest()
        return hmac.compare_digest(digest, self._token_digest) and scheme.lower() == "bearer"

    def _bounded(self, receive: Receive) -> Receive:
        """Return `receive`, held to the limits also where the client states no length."""
        left_bytes = self._limits.max_body_mb * BYTES_PER_MB
        deadline = asyncio.get_running_loop().time() + self._limits.timeout_s

        async def receive_bounded() -> Message:
            nonlocal left_bytes
            try:
                async with asyncio.timeout_at(deadline):
                    message = await receive()
            except TimeoutError:
                detail = f"The body didn't arrive in {self._limits.timeout_s:g} s; send it again."
                raise HTTPException(408, detail, {"Connection": "close"}) from None
            left_bytes -= len(message.get("body", b""))
            if left_bytes < 0:
                raise HTTPException(413, self._too_large)
            return message

        return receive_bounded

    @property
    def _too_large(self) -> str:
        return (
            f"The request is over the limit of {self._limits.max_body_mb:g} MB; "
            "send less at once, or use `featurestore predict`."
        )
