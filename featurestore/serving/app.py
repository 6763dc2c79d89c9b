"""The routes. Each parses its request, calls one name of `api.online`, and answers."""

import asyncio
import base64
import contextlib
import functools
import hashlib
import logging
import re
import threading
import urllib.parse
from collections.abc import AsyncIterator, Callable
from importlib import resources
from typing import Annotated, Any

import anyio
from fastapi import APIRouter, Depends, FastAPI, Path, Query, Request, Security
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, Response
from fastapi.security import HTTPBearer
from pydantic import ValidationError
from starlette.datastructures import UploadFile
from starlette.exceptions import HTTPException

import featurestore
from featurestore.api.online.features import FeatureQuery
from featurestore.api.online.store import Answer, OnlineStore
from featurestore.api.online.uploads import Uploads, too_long
from featurestore.errors import FeatureStoreError, NotFoundError, StoreError, UsageError
from featurestore.serving import schemas
from featurestore.serving.guard import RETRY_SOON, Guard, problem
from featurestore.serving.metrics import CONTENT_TYPE, Metrics
from featurestore.serving.settings import BYTES_PER_MB, Settings

logger = logging.getLogger("featurestore.serving")

# More threads would only take turns at the GIL, each with its request's memory.
THREADS = 4
LOADING = "The server is loading its models and kernels; try again soon."
STATUS_OF_ERROR = {NotFoundError: 404, StoreError: 503, OSError: 503, FeatureStoreError: 422}


class Service:
    """One worker's open store and readers, and the threads on which they are called."""

    def __init__(self, settings: Settings) -> None:
        self.limits = limits = settings.limits
        self.metrics = Metrics()
        self.store = OnlineStore(settings.store, settings.modules)
        self.uploads = Uploads(
            settings.store,
            settings.modules,
            limits.readers,
            limits.max_duration_s,
            limits.timeout_s,
            round(limits.memory_limit_mb * BYTES_PER_MB),
        )
        self.ready = asyncio.Event()
        # Apart, so that neither a file that hangs nor a first lookup holds up anything else.
        self.predicting = anyio.CapacityLimiter(THREADS)
        self.looking_up = anyio.CapacityLimiter(THREADS)
        self.reading = anyio.CapacityLimiter(limits.readers)

    @contextlib.asynccontextmanager
    async def running(self, _app: FastAPI) -> AsyncIterator[None]:
        """Warm up in the background, so that `/health` answers meanwhile."""
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._warm_up, args=(loop,), daemon=True).start()
        try:
            yield
        finally:
            self.uploads.close()

    async def respond(self, work: Callable[[], Answer], threads: anyio.CapacityLimiter) -> Response:
        """Return what the work gives, with its versions. Before the worker is ready, it waits."""
        if not self.ready.is_set():
            try:
                await asyncio.wait_for(self.ready.wait(), self.limits.timeout_s)
            except TimeoutError:
                return problem(503, LOADING, RETRY_SOON)
        answer = await anyio.to_thread.run_sync(work, limiter=threads)
        self.metrics.store_version.set(answer.store_version)
        headers = {schemas.STORE_HEADER: str(answer.store_version)}
        if answer.model:
            headers[schemas.MODEL_HEADER] = urllib.parse.quote(answer.model, safe="@")
        return JSONResponse(answer.content, headers=headers)

    def _warm_up(self, loop: asyncio.AbstractEventLoop) -> None:
        for warm_up in (self.store.warm_up, self.uploads.warm_up):
            try:
                warm_up()
            except (FeatureStoreError, OSError) as error:
                logger.warning("Warming up failed, so first requests will be slow: %s", error)
        with contextlib.suppress(RuntimeError):  # The server has stopped meanwhile.
            loop.call_soon_threadsafe(self.ready.set)
            logger.info("Ready.")


async def _service(request: Request) -> Service:
    return request.app.state.service


Served = Annotated[Service, Depends(_service)]
ModelName = Annotated[str, Path(description="`MODEL`, `MODEL@VERSION` or `MODEL@champion`.")]

open_routes = APIRouter()
# `Guard` checks the token. This only says so in the description.
routes = APIRouter(
    dependencies=[Security(HTTPBearer(auto_error=False))], responses=schemas.refusals(401, 413, 503)
)


@routes.post(
    "/v1/models/{model}/predict",
    responses=schemas.answers(list[schemas.Prediction], 404, 408, 422),
    openapi_extra=schemas.body(json=True),
)
async def predict(model: ModelName, request: Request, service: Served) -> Response:
    """Predict from a signal or from files: a row for each segment, as in `predict`."""
    if _is_upload(request):
        return await _answer_upload(model, request, service, as_report=False)
    _refuse_query(request)
    body = await request.body()

    def work() -> Answer:
        given = schemas.Signal.model_validate_json(body)
        if (duration_s := len(given.signal) / given.fs) > service.limits.max_duration_s:
            raise too_long(duration_s, service.limits.max_duration_s)
        return service.store.predict(model, given.signal, given.fs, given.leads, given.labels)

    return await service.respond(work, service.predicting)


@routes.post(
    "/v1/models/{model}/report",
    responses=schemas.answers(schemas.Report, 404, 408, 422),
    openapi_extra=schemas.body(json=False),
)
async def report(model: ModelName, request: Request, service: Served) -> Response:
    """Predict, measure and plot one uploaded recording."""
    return await _answer_upload(model, request, service, as_report=True)


@routes.get("/v1/features", responses=schemas.answers(list[dict[str, Any]], 404, 422))
async def features(query: Annotated[schemas.Lookup, Query()], service: Served) -> Response:
    """Look up a recording's rows of the view `features`, or those of a subject's latest."""
    names = [name.strip() for given in query.columns for name in given.split(",")]
    wanted = FeatureQuery(**query.model_dump(exclude={"columns"}), columns=[*filter(None, names)])
    return await service.respond(lambda: service.store.features(wanted), service.looking_up)


@routes.get("/v1/models", responses=schemas.answers(list[schemas.Model]))
async def models(service: Served) -> Response:
    """List every version of every model."""
    return await service.respond(service.store.models, service.predicting)


@routes.get("/metrics", responses={200: {"content": {"text/plain": {}}}})
def metrics(service: Served) -> Response:
    """Count the requests of all workers, in Prometheus's text format."""
    return Response(service.metrics.text(), media_type=CONTENT_TYPE)


@open_routes.get("/health", responses={200: {"model": schemas.Health}} | schemas.refusals(503))
def health(service: Served) -> Response:
    """Say whether the kernels are loaded and the store can be read."""
    if not service.ready.is_set():
        return problem(503, LOADING, RETRY_SOON)
    try:
        service.store.version()
    except (FeatureStoreError, OSError):
        return problem(503, "The store can't be read; a request with the token is told why.")
    return JSONResponse({"status": "ok"})


@open_routes.get("/", include_in_schema=False)
async def page() -> Response:
    """Return the page on which a file is dropped."""
    html, policy = _page()
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})


def create_app(settings: Settings) -> FastAPI:
    """Return the application of one worker."""
    service = Service(settings)
    app = FastAPI(
        title="featurestore",
        version=featurestore.__version__,
        description="ECG predictions and features. Research software, not a medical device.",
        lifespan=service.running,
        # These two pages would load their scripts from elsewhere.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.include_router(routes)
    app.include_router(open_routes)
    app.add_middleware(Guard, settings=settings, metrics=service.metrics)
    for kind in (*STATUS_OF_ERROR, ValidationError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    return app


def _is_upload(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


def _refuse_query(request: Request) -> None:
    if request.query_params:
        raise UsageError("With a signal as JSON, options go in the body and not in the address.")


async def _answer_upload(
    model: str, request: Request, service: Service, as_report: bool
) -> Response:
    try:
        form = await request.form()
    except HTTPException as error:
        if error.status_code != 400:
            raise
        raise UsageError(f"The upload is no valid form ({error.detail}); send it again.") from None
    try:
        parts = form.multi_items()
        files = [
            (each.filename or "", each.file) for _, each in parts if isinstance(each, UploadFile)
        ]
        if not files:
            raise UsageError("The request holds no file; send one as multipart/form-data.")
        fields = {name: value for name, value in parts if isinstance(value, str)}
        given = schemas.Reading.model_validate({**request.query_params, **fields})
        read = given.model_dump(exclude={"labels"})
        work = functools.partial(
            service.uploads.answer, model, files, read, given.labels, as_report
        )
        return await service.respond(work, service.reading)
    finally:
        await form.close()


async def _refuse(_request: Request, error: Exception) -> Response:
    """Answer with a sentence. FastAPI's own answer would repeat the whole signal."""
    if isinstance(error, ValidationError | RequestValidationError):
        first = error.errors()[0]
        names = [part for part in map(str, first["loc"]) if part.isidentifier() and part != "query"]
        place = ".".join(names) or "The body"
        return problem(422, f"{place}: {first['msg']}; /openapi.json describes the request.")
    status = next(status for kind, status in STATUS_OF_ERROR.items() if isinstance(error, kind))
    return problem(status, str(error), RETRY_SOON if status == 503 else None)


@functools.cache
def _page() -> tuple[str, str]:
    """Return the page, and a policy that lets it run its own script and reach this server alone."""
    html = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    own = [
        f"{tag}-src 'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'"
        for tag, code in re.findall(r"<(script|style)>(.*?)</\1>", html, re.DOTALL)
    ]
    others = ["default-src 'none'", "img-src data:", "connect-src 'self'", "frame-ancestors 'none'"]
    return html, "; ".join([*others, *own])
