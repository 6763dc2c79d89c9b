"""Starting, being busy, and stopping."""

import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import uvicorn
from fastapi.testclient import TestClient

from featurestore.api.online.store import OnlineStore
from featurestore.api.online.uploads import Uploads
from featurestore.serving import server as serving_module
from featurestore.serving.app import create_app
from featurestore.serving.settings import Limits, Settings
from tests import certificates

PREDICT = "/v1/models/demo/predict"


def files_of(path):
    return {file: file.stat().st_mtime_ns for file in path.rglob("*")}


def test_a_hang_costs_one_request_a_crowd_gets_503_and_sigterm_finishes_the_rest(serving):
    options = ("--max-requests", 1, "--timeout-s", 5, "--readers", 1)
    with serving("stopped", *options) as server, ThreadPoolExecutor(1) as thread:
        untouched = files_of(server.folder / "store")
        server.until_ready()

        def held_in_its_reader(name):
            files = {"files": (name, "\n".join(["0.1"] * 2000))}
            request = thread.submit(server.client.post, PREDICT, files=files, data={"fs": 200})
            server.until((server.folder / f"{name}.flag").exists)
            return request

        hung = held_in_its_reader("wait-for-ever.csv")
        crowded = server.client.get("/v1/models")
        assert (crowded.status_code, crowded.headers["Retry-After"]) == (503, "1")
        assert server.client.get("/health").status_code == 200
        assert hung.result().status_code == 422
        assert "no progress for 5 s" in hung.result().text

        in_hand = held_in_its_reader("wait.csv")
        server.process.terminate()
        (server.folder / "wait.csv.flag").write_text("go on")
        assert in_hand.result().json()[0]["status"] == "unusable"
        assert server.process.wait() == 0
        assert "Traceback" not in server.log
        assert list((server.folder / "tmp").iterdir()) == []
        assert files_of(server.folder / "store") == untouched


def test_two_workers_behind_tls_share_a_printed_token_and_their_counts(serving, tmp_path):
    tls = certificates.write(tmp_path)
    options = ["--workers", 2, "--readers", 1]
    options += ["--ssl-certfile", tls.certificate, "--ssl-keyfile", tls.key]
    trusting = ssl.create_default_context(cafile=tls.bundle)
    with serving("several", *options, token="", verify=trusting) as server:
        server.until(lambda: server.log.count("Ready.") == 2)
        for _ in range(20):
            server.client.get("/v1/models", headers={"Connection": "close"}).raise_for_status()
        counted = 'featurestore_requests_total{route="/v1/models",status="200"} 20.0'
        server.until(lambda: counted in server.client.get("/metrics").text)
        assert server.url.startswith("https://")
        server.process.terminate()
        assert server.process.wait() == 0
        assert list((server.folder / "tmp").iterdir()) == []


def test_health_is_503_until_the_kernels_are_loaded_and_while_the_store_is_unreadable(
    demo, monkeypatch
):
    loaded = threading.Event()
    monkeypatch.setattr(OnlineStore, "warm_up", lambda _: loaded.wait())
    monkeypatch.setattr(Uploads, "warm_up", lambda _: None)
    app = create_app(Settings(str(demo / "store"), "token", Limits(timeout_s=300)))
    with TestClient(app, headers={"Authorization": "Bearer token"}) as client:
        assert client.get("/health").status_code == 503
        loaded.set()
        in_use = [model["version"] for model in client.get("/v1/models").json() if model["in_use"]]
        assert in_use == [1]
        assert client.get("/health").status_code == 200

        def unreadable(_store):
            raise PermissionError("secret path")

        monkeypatch.setattr(OnlineStore, "version", unreadable)
        response = client.get("/health")
        assert (response.status_code, "secret" in response.text) == (503, False)


@pytest.mark.parametrize(("bound_to", "warned"), [("127.0.0.1", False), ("0.0.0.0", True)])
def test_it_warns_beyond_loopback_without_tls(demo, command, monkeypatch, bound_to, warned):
    class NeverListening(socket.socket):
        def getsockname(self):
            return bound_to, 8000

    monkeypatch.setattr(serving_module, "_listening", lambda *_: NeverListening())
    monkeypatch.setattr(uvicorn.Config, "configure_logging", lambda _: None)
    monkeypatch.setattr(uvicorn.Server, "run", lambda *_: None)
    outcome = command("serve", "--store", demo / "store", "--host", bound_to)
    assert (outcome.status, "without TLS" in outcome.err) == (0, warned)


def test_what_keeps_it_from_starting_is_named(demo, command, tmp_path):
    store = ["--store", demo / "store"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = ["--port", taken.getsockname()[1]]
        assert "Address already in use" in command("serve", *store, *port).err
        assert "no store at" in command("serve", "--store", tmp_path / "none", *port).err
        assert "add --ssl-certfile" in command("serve", *store, *port, "--ssl-keyfile", "k").err
        assert "TLS can't be set up" in command("serve", *store, *port, "--ssl-certfile", "c").err
        assert "--readers can't be 0" in command("serve", *store, *port, "--readers", 0).err
        assert "absent.py" in command("serve", *store, *port, "--module", "absent.py").err
