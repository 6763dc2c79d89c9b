"""The command that serves models and features over HTTP."""

import os
from typing import Annotated

import typer
from typer import Option

from featurestore.api.base import store_path
from featurestore.cli import options
from featurestore.cli.output.console import Quiet, manner, say
from featurestore.serving.settings import TOKEN_VARIABLE, Limits, Settings

LIMITS = "Limits, of each worker"
TLS = "TLS"

commands = typer.Typer()


def _limit(metavar: str, text: str) -> typer.models.OptionInfo:
    return Option(metavar=metavar, help=text, rich_help_panel=LIMITS)


def _pem(text: str) -> typer.models.OptionInfo:
    return Option(metavar="FILE", help=text, rich_help_panel=TLS)


@commands.command()
def serve(
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 takes a free one.")] = 8000,
    workers: Annotated[int, Option(metavar="N", min=1, help="Processes that answer.")] = 1,
    modules: options.Modules = None,
    store: options.StorePath = None,
    quiet: Quiet = False,
    max_body_mb: Annotated[float, _limit("MB", "A request's size.")] = Limits.max_body_mb,
    max_duration_s: Annotated[
        float, _limit("SECONDS", "The length of a request's recordings together.")
    ] = Limits.max_duration_s,
    max_requests: Annotated[int, _limit("N", "Requests in hand at once.")] = Limits.max_requests,
    timeout_s: Annotated[
        float, _limit("SECONDS", "For a body to arrive, and for a reader to make progress.")
    ] = Limits.timeout_s,
    readers: Annotated[int, _limit("N", "Processes that read uploads.")] = Limits.readers,
    memory_limit_mb: Annotated[
        float, _limit("MB", "The memory of each reader.")
    ] = Limits.memory_limit_mb,
    ssl_certfile: Annotated[str | None, _pem("The server's certificate.")] = None,
    ssl_keyfile: Annotated[str | None, _pem("Its private key.")] = None,
    ssl_keyfile_password: Annotated[
        str | None,
        Option(
            metavar="TEXT",
            envvar="FEATURESTORE_SSL_KEYFILE_PASSWORD",
            help="That key's password.",
            rich_help_panel=TLS,
        ),
    ] = None,
    ssl_ca_certs: Annotated[
        str | None, _pem("Admit only clients with a certificate from these authorities.")
    ] = None,
) -> None:
    """Serve predictions and features over HTTP, until SIGTERM or Ctrl-C.

    The token is FEATURESTORE_TOKEN, or else one that is made and printed at the start.
    """
    from featurestore.serving import server

    manner.quiet = quiet
    given_token = os.environ.get(TOKEN_VARIABLE, "").strip()
    limits = Limits(
        max_body_mb=max_body_mb,
        max_duration_s=max_duration_s,
        max_requests=max_requests,
        timeout_s=timeout_s,
        memory_limit_mb=memory_limit_mb,
        readers=readers,
    )
    token = given_token or server.new_token()
    settings = Settings(store_path(store), token, limits, tuple(modules or ()), quiet)

    def announce(address: str) -> None:
        say(f"Serving {settings.store} at {address}")
        if not given_token:
            print(f"Token: {token}", flush=True)

    tls = server.Tls(ssl_certfile, ssl_keyfile, ssl_keyfile_password, ssl_ca_certs)
    server.serve(settings, host, port, workers, tls, announce)
