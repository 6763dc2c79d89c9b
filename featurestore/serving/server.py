"""Running the service on uvicorn, in one process or in several, until it is told to stop."""

import contextlib
import dataclasses
import functools
import ipaddress
import logging
import os
import secrets
import socket
import ssl
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from featurestore.api.online.store import check_servable
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError, import_extra
from featurestore.serving.settings import Settings

logger = logging.getLogger("featurestore.serving")

TOKEN_BYTES = 32
# Requests in hand at a SIGTERM get this long: within the 90 s after which systemd kills.
STOPPING_S = 75
# Loading the kernels holds the GIL for seconds, which uvicorn would take for a hung worker.
SILENT_WORKER_S = 120
LOG_FORMAT = {"format": "%(asctime)s %(message)s", "datefmt": "%Y-%m-%dT%H:%M:%S%z"}


@dataclasses.dataclass(frozen=True)
class Tls:
    """uvicorn's options for TLS. With `ssl_ca_certs`, clients need a certificate."""

    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_keyfile_password: str | None = dataclasses.field(default=None, repr=False)
    ssl_ca_certs: str | None = None

    def check(self) -> None:
        """Refuse files that won't do, here and not in each worker."""
        if self.ssl_certfile is None:
            if self != Tls():
                raise UsageError("TLS needs the server's certificate; add --ssl-certfile.")
            return
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            password = self.ssl_keyfile_password or ""
            context.load_cert_chain(self.ssl_certfile, self.ssl_keyfile, password)
            if self.ssl_ca_certs:
                context.load_verify_locations(self.ssl_ca_certs)
        except OSError as error:
            raise FeatureStoreError(
                f"TLS can't be set up with {self.ssl_certfile} ({error.strerror}); "
                "check the --ssl- options: they name PEM files."
            ) from None


def new_token() -> str:
    """Return a token that can't be guessed."""
    return secrets.token_urlsafe(TOKEN_BYTES)


def serve(
    settings: Settings,
    host: str,
    port: int,
    workers: int,
    tls: Tls,
    announce: Callable[[str], None],
) -> None:
    """Serve until SIGTERM or Ctrl-C. `announce` is given the address, once that is listened on."""
    uvicorn = import_extra("uvicorn", "serve")
    for package in ("fastapi", "prometheus_client", "python_multipart"):
        import_extra(package, "serve")
    check_servable(settings.store, settings.modules)
    tls.check()
    with _listening(host, port) as listener, contextlib.suppress(KeyboardInterrupt):
        address, port = listener.getsockname()[:2]
        if not (ipaddress.ip_address(address).is_loopback or tls.ssl_certfile):
            warnings.warn(
                f"{host} can be reached from other machines, and without TLS the token and the "
                "recordings cross the network in the clear; add --ssl-certfile and --ssl-keyfile.",
                FeatureStoreWarning,
                stacklevel=2,
            )
        config = uvicorn.Config(
            functools.partial(_create_app, settings),
            factory=True,
            workers=workers,
            lifespan="on",
            ws="none",
            # uvicorn's own line has the query string, and so the ids.
            access_log=False,
            log_config=_log_config(settings.quiet),
            server_header=False,
            timeout_graceful_shutdown=STOPPING_S,
            timeout_worker_healthcheck=SILENT_WORKER_S,
            ssl_cert_reqs=ssl.CERT_REQUIRED if tls.ssl_ca_certs else ssl.CERT_NONE,
            **dataclasses.asdict(tls),
        )
        scheme = "https" if tls.ssl_certfile else "http"
        announce(f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}")
        if workers == 1:
            uvicorn.Server(config).run([listener])
        else:
            with _shared_metrics():
                uvicorn.supervisors.Multiprocess(config, [listener]).run()


def _create_app(settings: Settings) -> Any:
    from featurestore.serving.app import create_app

    return create_app(settings)


def _listening(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address[:2], family=family)
    except OSError as error:
        cause = (
            error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        )
        raise FeatureStoreError(
            f"Can't listen on {host}, port {port} ({cause}); choose another --host or --port."
        ) from None
    # Connections inherit it. Else a response's body waits 40 ms for its head to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextlib.contextmanager
def _shared_metrics() -> Iterator[None]:
    """Give the workers that start meanwhile a folder in which to keep their counts."""
    from featurestore.serving.metrics import SHARED_FOLDER_VARIABLE

    with tempfile.TemporaryDirectory(prefix="featurestore-") as folder:
        os.environ[SHARED_FOLDER_VARIABLE] = folder
        try:
            yield
        finally:
            del os.environ[SHARED_FOLDER_VARIABLE]


def _log_config(quiet: bool) -> dict[str, Any]:
    def logged_from(level: str) -> dict[str, Any]:
        return {"handlers": ["stamped"], "level": level, "propagate": False}

    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"stamped": LOG_FORMAT},
        "handlers": {"stamped": {"class": "logging.StreamHandler", "formatter": "stamped"}},
        "loggers": {
            logger.name: logged_from("WARNING" if quiet else "INFO"),
            "uvicorn": logged_from("WARNING"),
            # It would quote the bytes of a malformed upload.
            "python_multipart": logged_from("CRITICAL"),
        },
    }
