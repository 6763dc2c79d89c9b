"""The routes, the page and the manual, on one running server."""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import wfdb
from playwright.sync_api import expect, sync_playwright

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from tests.serving.conftest import FS_HZ, TOKEN

PREDICT = "/v1/models/demo/predict"
MANUAL = Path(__file__).parents[2] / "docs" / "serving.md"
SLOW_MS = 300_000


@pytest.fixture(scope="module")
def server(serving):
    with serving("shared", "--max-body-mb", 1, "--max-duration-s", 300, "--readers", 1) as server:
        server.until_ready()
        yield server


@pytest.fixture
def client(server):
    return server.client


@pytest.fixture(scope="module")
def signal(demo):
    return {
        "signal": wfdb.rdrecord(demo / "simulated/sim0002").p_signal[:, 0].tolist(),
        "fs": FS_HZ,
    }


def refusal(response):
    return response.status_code, response.json()["detail"]


def test_a_signal_and_its_files_give_the_rows_of_predict(server, demo, signal, command):
    record = demo / "simulated/sim0002.hea"
    expected = command("predict", "demo", record, "--json", "--store", server.store.path).json
    uploaded = server.client.post(PREDICT, files=server.files("sim0002"))
    sent = server.client.post(PREDICT, json=signal)

    assert uploaded.json() == expected
    assert [row | {"record_id": "sim0002"} for row in sent.json()] == expected
    assert expected[0]["label"] == "A"
    for response in (uploaded, sent):
        assert response.headers["X-Model-Version"] == "demo@1"
        assert response.headers["X-Store-Version"] == str(server.store.version)


def test_several_leads_and_gaps_are_taken(client, signal):
    alone = client.post(PREDICT, json=signal).json()
    rows = [[0.0, sample] for sample in signal["signal"]]
    assert (
        client.post(PREDICT, json=signal | {"signal": rows, "leads": ["V1", "II"]}).json() == alone
    )
    (row,) = client.post(PREDICT, json=signal | {"signal": [None] * 4000}).json()
    assert (row["status"], row["label"]) == ("unusable", None)


def test_a_file_that_states_no_rate_is_given_one_in_the_form_or_the_address(client, signal):
    files = {"file": ("ecg.txt", "\n".join(map(str, signal["signal"])))}
    assert "states no sampling rate" in refusal(client.post(PREDICT, files=files))[1]
    for place in ("data", "params"):
        response = client.post(PREDICT, files=files, **{place: {"fs": FS_HZ, "unit": "mV"}})
        assert response.json()[0]["label"] == "A"


def test_a_lookup_gives_the_rows_of_query(server, command):
    query = "select * from features where record_id = 'sim0004'"
    expected = command("query", query, "--json", "--store", server.store.path).json
    for whose in ({"record_id": "sim0004", "dataset": "simulated"}, {"subject_id": "subject0002"}):
        assert server.client.get("/v1/features", params=whose).json() == expected
    earlier = {"subject_id": "subject0002", "as_of": "2026-03-02", "columns": "record_id,label"}
    found = server.client.get("/v1/features", params=earlier).json()
    assert found == [{"record_id": "sim0003", "label": "N"}]


@pytest.mark.parametrize("header", [None, "Bearer wrong", f"Basic {TOKEN}", f"Bearer {TOKEN}x"])
def test_all_but_three_routes_need_the_token(server, header):
    headers = {"Authorization": header} if header else {}
    with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as stranger:
        for path in ("/v1/models", "/v1/features?record_id=sim0001", "/metrics", "/other"):
            assert stranger.get(path).status_code == 401
        assert stranger.post(PREDICT, json={}).status_code == 401
        assert {stranger.get(path).status_code for path in ("/", "/health", "/openapi.json")} == {
            200
        }


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"signal": [0.1]}, "fs: Field required"),
        ({"signal": ["0.1"], "fs": 300}, "signal: Input should be a valid number"),
        ({"signal": [[0.1, 0.2], [0.1]], "fs": 300}, "rows differ in length"),
        ({"signal": [0.1] * 9, "fs": 3}, "no ECG's rate"),
        ({"signal": [0] * 30_100, "fs": 100}, "301 s of signal, over the limit of 300 s"),
        ({"signal": "/some/file.csv", "fs": 300}, "signal: Input should be a valid array"),
    ],
)
def test_a_wrong_signal_gets_a_sentence(client, body, cause):
    status, detail = refusal(client.post(PREDICT, json=body))
    assert (status, cause in detail) == (422, True), detail


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ({}, 422, "either record_id or subject_id"),
        ({"subject_id": "a", "as_of": "soon"}, 422, "as_of: "),
        ({"record_id": "a", "where": "true"}, 422, "where: "),
        ({"record_id": "a", "dataset": "simulate"}, 404, "did you mean 'simulated'"),
        ({"record_id": "a", "columns": "count(*)"}, 404, "no column"),
    ],
)
def test_a_wrong_lookup_gets_a_sentence(client, query, status, cause):
    response = client.get("/v1/features", params=query)
    assert (response.status_code, cause in response.text) == (status, True), response.text


def test_an_id_is_never_sql(client):
    assert client.get("/v1/features", params={"record_id": "x' or ''='"}).json() == []


def test_the_size_is_limited_whether_or_not_it_is_stated(client):
    for content in (bytes(1_000_001), iter([bytes(600_000)] * 2)):
        status, detail = refusal(client.post(PREDICT, content=content))
        assert (status, "limit of 1 MB" in detail) == (413, True)


def test_a_small_upload_of_a_long_recording_is_refused(client, tmp_path):
    header = write_wfdb(tmp_path / "long", [0.0] * 31_000, 100)
    files = [("files", (path.name, path.read_bytes())) for path in header.parent.iterdir()]
    assert "310 s of signal, over the limit" in refusal(client.post(PREDICT, files=files))[1]


def test_an_upload_names_no_place_on_the_server(server, demo):
    (_, (_, signal)), (_, (_, header)) = server.files("sim0002")
    for elsewhere in (
        demo / "simulated/sim0002.dat",
        "../../../featurestore-demo/simulated/sim0002.dat",
    ):
        files = {"files": ("sim0002.hea", header.replace(b"sim0002.dat", os.fsencode(elsewhere)))}
        assert server.client.post(PREDICT, files=files).status_code == 422
    files = [("files", ("../sim0002.hea", header)), ("files", ("C:\\ecg\\sim0002.dat", signal))]
    assert server.client.post(PREDICT, files=files).json()[0]["record_id"] == "sim0002"
    assert not list((server.folder / "tmp").rglob("sim0002*"))


def test_a_damaged_file_or_one_that_crashes_its_reader_costs_one_request(server):
    for name, cause in (("torn.edf", "torn.edf"), ("crash.csv", "crashed its process (SIGSEGV)")):
        status, detail = refusal(server.client.post(PREDICT, files={"files": (name, b"0 1 2")}))
        assert (status, cause in detail, str(server.folder) in detail) == (422, True, False), detail
    rows = server.client.post(
        PREDICT, files=[*server.files("sim0002"), ("files", ("torn.edf", b"0"))]
    )
    assert [row["status"] for row in rows.json()] == ["ok", "failed"]


def test_it_follows_the_store_and_no_request_fails_meanwhile(server, signal, tmp_path):
    store, client = server.store, server.client

    def served():
        responses = (
            client.post(PREDICT, json=signal),
            client.post(PREDICT, files=server.files("sim0002")),
        )
        return {response.headers["X-Model-Version"] for response in responses}

    def rows_of(**whose):
        return len(client.get("/v1/features", params=whose).raise_for_status().json())

    def keep_asking():
        count = 0
        while not done:
            count += rows_of(dataset="simulated", record_id="sim0001")
            client.post(PREDICT, json=signal).raise_for_status()
        return count

    done = False
    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(keep_asking)
        try:
            store.promote("demo@2")
            assert served() == {"demo@2"}
            store.promote("demo@1")
            assert served() == {"demo@1"}
            write_wfdb(tmp_path / "new" / "visit", simulate().signal, 300)
            featurestore.extract(tmp_path / "new", store, features="hrv", workers=0)
            assert rows_of(dataset="new", record_id="visit") == 1
            store.drop("dataset", "new")
            assert rows_of(subject_id="subject0030") == 1
            store.erase("subject0030")
            store.vacuum(0)
            assert rows_of(subject_id="subject0030") == rows_of(record_id="sim0060") == 0
        finally:
            done = True
    assert asking.result() > 0


def test_the_manuals_commands_work(server, demo):
    blocks = re.findall(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    commands = [line for block in blocks for line in block.replace("\\\n", "").splitlines()]
    environment = os.environ | {"FEATURESTORE_TOKEN": TOKEN, "no_proxy": "127.0.0.1"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    asked = [line for line in commands if "curl " in line]
    assert len(asked) >= 5
    for line in asked:
        line = line.replace("http://127.0.0.1:8000", server.url).replace(
            "curl ", "curl -sS --fail "
        )
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=demo.parent,
            env=environment,
            capture_output=True,
        )
        assert done.returncode == 0, (line, done.stderr)
        assert b"featurestore_requests_total" in done.stdout or json.loads(done.stdout), line


def test_schemathesis_finds_the_description_true(server, tmp_path):
    # So that its requests get past the names, to the code behind them.
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.model" = "demo"\n')
    done = subprocess.run(
        [
            *[Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"],
            *["--header", f"Authorization: Bearer {TOKEN}", "--phases", "coverage,fuzzing"],
            *["--max-examples", "25", "--generation-deterministic", "--request-timeout", "300"],
            # Bytes that fit the description are seldom an ECG, and are rightly refused.
            *["--exclude-checks", "positive_data_acceptance", "--suppress-health-check", "all"],
        ],
        cwd=tmp_path,
        env=os.environ | {"no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def test_in_chromium_a_dropped_file_shows_its_prediction_and_nothing_is_fetched(server, tmp_path):
    if (chromium := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("Chromium is not installed")
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    drop = """files => {
        const dataTransfer = new DataTransfer();
        for (const [name, bytes] of files)
            dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
        const event = new DragEvent("drop", {dataTransfer, bubbles: true});
        document.getElementById("drop").dispatchEvent(event);
    }"""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=offline).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
        page.goto(server.url)
        status = page.get_by_role("status")

        page.evaluate(drop, [[name, list(data)] for _, (name, data) in server.files("sim0002")])
        expect(status).to_contain_text("Enter the server's token", timeout=SLOW_MS)
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(status).to_contain_text("sim0002, predicted by demo@1", timeout=SLOW_MS)
        expect(page.locator("#predictions td.label")).to_have_text("A")
        expect(page.locator("#measurements td.heart_rate_bpm")).to_have_text(re.compile(r"\d+"))
        assert page.locator("#plot").evaluate("plot => plot.decode().then(() => plot.naturalWidth)")
        page.screenshot(path=tmp_path / "page.png", full_page=True)

        marked_up = {"name": "<b>torn.edf", "mimeType": "text/plain", "buffer": b"0"}
        page.locator("#files").set_input_files(marked_up)
        expect(status).to_contain_text("<b>torn.edf", timeout=SLOW_MS)
        expect(page.locator("#result")).to_be_hidden()
    assert errors == []
    assert [url for url in requests if not url.startswith((server.url, "data:"))] == []


def test_neither_the_log_nor_the_metrics_hold_an_id_a_sample_or_the_token(server, signal):
    server.client.get("/v1/features", params={"subject_id": "subject0007"})
    server.client.post(PREDICT, files=server.files("sim0007"))
    server.client.post(PREDICT, json={"signal": [0.123456, "sim0007"], "fs": FS_HZ})
    metrics = server.client.get("/metrics").text

    assert 'featurestore_requests_total{route="/v1/features",status="200"}' in metrics
    assert "/v1/models/{model}/predict 200 in" in server.log
    assert not re.search(rf"sim00|subject00|0\.123456|{TOKEN}|Traceback", server.log)
    assert not re.search(rf"sim00|subject00|{TOKEN}", metrics)
    assert not list((server.folder / "tmp").rglob("*upload*"))
