"""The client through which both recordings and stores on S3 are reached.

Endpoint, region and credentials come from the usual AWS settings, in each process anew: they are
never part of an object that is pickled, logged or stored.
"""

import functools
import os
from typing import Any

from featurestore.errors import import_extra

# botocore's standard mode retries timeouts, throttling and 5xx replies, backing off.
RETRIES = {"mode": "standard", "max_attempts": 5}
# Reading a footer or a few columns shouldn't fetch s3fs's default of 50 MB.
READ_BLOCK_BYTES = 256 * 1024


def filesystem() -> Any:
    """Return the process's `s3fs.S3FileSystem`, which is a new one if the settings have changed."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
    return _filesystem(os.getpid(), tuple(settings))


def error_code(error: BaseException) -> str:
    """Return S3's name for what went wrong, else the name of the exception.

    A server's own words may repeat the access key. And s3fs makes one PermissionError of a wrong
    key, a wrong clock and an archived object.
    """
    cause: BaseException | None = error
    while cause is not None:
        response = getattr(cause, "response", None)
        if isinstance(response, dict) and (code := response.get("Error", {}).get("Code")):
            return code
        cause = cause.__cause__ or cause.__context__
    return type(error.__cause__ or error).__name__


@functools.lru_cache(maxsize=4)
def _filesystem(_process: int, _settings: tuple[tuple[str, str], ...]) -> Any:
    client = import_extra("s3fs", "s3").S3FileSystem(
        endpoint_url=os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"),
        # botocore itself reads AWS_DEFAULT_REGION alone.
        client_kwargs={"region_name": os.environ.get("AWS_REGION")},
        config_kwargs={"retries": dict(RETRIES)},
        default_block_size=READ_BLOCK_BYTES,
        skip_instance_cache=True,
        use_listings_cache=False,
        # Without concurrency, s3fs doesn't ask for a file's size before it fetches it.
        max_concurrency=1,
    )
    # s3fs repeats a read in two nested loops of five. With botocore's attempts, a server that has
    # stopped answering would be waited for 125 times a file.
    client.retries = 1
    return client
