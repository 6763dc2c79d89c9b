"""Fixtures that the whole suite shares."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from featurestore.cli.app import main

DATA_VARIABLE = "FEATURESTORE_TEST_DATA"
STRICT_VARIABLE = "FEATURESTORE_TEST_SKIP_NOTHING"

# Outside the fixtures below there are no AWS credentials to be found, so no request can be sent.
for variable in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[variable]
os.environ.update(
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AWS_EC2_METADATA_DISABLED="true",
)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Skip a test that the product refuses for lack of torch. In CI, fail any that is skipped."""
    report, cause = (yield), call.excinfo and call.excinfo.value.__cause__
    if report.failed and isinstance(cause, ModuleNotFoundError) and cause.name == "torch":
        report.outcome = "skipped"
        report.longrepr = (str(item.path), item.location[1], "torch is not installed: make extras")
    if report.skipped and os.environ.get(STRICT_VARIABLE):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def real_data():
    """Give the folder of a public database. Once the variable is set, none may be missing."""
    if not os.environ.get(DATA_VARIABLE):
        pytest.skip(f"{DATA_VARIABLE} is not set")

    def folder(name):
        path = Path(os.environ[DATA_VARIABLE], name)
        if not path.is_dir():
            pytest.fail(f"{path} is missing")
        return path

    return folder


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(capsys):
    """Run the command line in this process: `command("tables", "--store", path)`."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Outcome(int(stopped.value.code or 0), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def s3_endpoint():
    """Start moto on the loopback interface, and point this process and its children at it."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy-key-id")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret-key")
        yield endpoint
    server.stop()


@pytest.fixture
def bucket(s3_endpoint):
    """Give the address of a new, empty bucket."""
    import uuid

    import boto3

    name = f"test-{uuid.uuid4().hex}"
    boto3.client("s3", endpoint_url=s3_endpoint).create_bucket(Bucket=name)
    return f"s3://{name}"
