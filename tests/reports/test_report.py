import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import featurestore
from featurestore.datasets.catalog import create_catalog
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate


@pytest.fixture(scope="module")
def report(ward, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    ward.report(path)
    return path


@pytest.fixture(scope="module")
def record_page(holter, tmp_path_factory):
    path = tmp_path_factory.mktemp("record") / "bed.html"
    holter.report(path, record="<i>bed")
    return path


def words(path):
    page = re.sub(r"<style.*?</style>", "", path.read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page.replace("<wbr>", ""))).split())


def test_it_shows_the_store_and_what_became_of_each_model(report, ward):
    text, (champion, refused) = words(report), ward.models("rhythm")
    assert "Recordings 93 Subjects 90" in text
    assert "Unusable 1 Not read 1" in text
    assert f"Macro F1 {champion.holdout.macro_f1:.3f}" in text
    assert f"Version 2 refused {refused.verdict.reasons[0]}" in text
    assert "look like the training set of rhythm@1" in text
    assert max(champion.importances, key=champion.importances.get) in text
    for chart in [
        "ROC",
        "Precision and recall",
        "Calibration",
        "Macro F1 by version",
        "Heart rate",
    ]:
        assert chart in text


def test_the_top_warns_of_a_refusal(report):
    assert "Model rhythm newest version refused Model several Model vote" in words(report)


def test_a_multi_label_model_has_curves_and_a_regression_its_errors(report, ward):
    age, _, several, _ = re.split(r"Model \w+ Version \d", words(report))[1:]
    assert f"MAE {ward.models('age')[0].holdout.mae:.3f}" in age
    assert "Predicted against true" in age
    assert "Each class" not in age
    assert f"{ward.models('several')[0].holdout.per_class['sinus'].auroc:.3f}" in several
    assert "ROC On" in several
    assert "Confusion matrix" not in several


def test_numbers_head_the_confusion_matrix_where_names_are_long(report, ward):
    first, counts = next(iter(ward.models("rhythm")[0].holdout.confusion.items()))
    assert f"→ 1 2 3 1 {first} {' '.join(map(str, counts.values()))} 2" in words(report)


def test_names_stay_text(report):
    assert "<script>alert(1)</script>" in words(report)
    assert "Dataset <b>ward" in words(report)
    assert not re.search("<script|<b>", report.read_text("utf-8"))


def test_it_names_nobody_unless_asked(report, ward, command, tmp_path):
    assert not re.search("visit-|person-", report.read_text("utf-8"))
    command("report", "--show-ids", "--output", tmp_path / "ids.html", "--store", ward.path)
    assert "visit-cut.dat" in words(tmp_path / "ids.html")


def test_it_refers_to_nothing_outside_itself(report):
    page = report.read_text("utf-8")
    assert all(re.match("#|data:", target) for target in re.findall(r'(?:href|src)="(.*?)"', page))
    assert not re.search(r"https?:|url\((?!#)", page)


def test_chromium_opens_it_with_no_error_and_no_request(report, record_page, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("Chromium is not installed")

    def opened(page):
        log = tmp_path / "network.json"
        flags = [
            *["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"],
            *["--disable-component-update", "--disable-sync", "--disable-quic"],
            "--host-resolver-rules=MAP * ~NOTFOUND",
            *[f"--user-data-dir={tmp_path / page.stem}", f"--log-net-log={log}"],
            *["--enable-logging=stderr", "--dump-dom"],
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
        ]
        done = subprocess.run(
            [chromium, *flags, page.as_uri()], capture_output=True, text=True, check=True
        )
        events = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
        # The browser's own requests have no initiator; those of a file have the origin "null".
        requests = [event["url"] for event in events if event.get("initiator") == "null"]
        return done.stdout, re.findall("CONSOLE.*", done.stderr), requests

    control = tmp_path / "control.html"
    control.write_text('<img src="http://control.invalid/"><script>missing()</script>')
    _, errors, requests = opened(control)
    assert errors
    assert requests == ["http://control.invalid/"]

    document, errors, requests = opened(report)
    assert "&lt;script&gt;alert(1)" in document
    assert (errors, requests) == ([], [])

    document, errors, requests = opened(record_page)
    assert "Recording &lt;i&gt;bed" in document
    assert (errors, requests) == ([], [])


def test_an_empty_store_has_a_report(tmp_path):
    create_catalog(str(tmp_path / "store"))
    featurestore.Store(tmp_path / "store").report(tmp_path / "report.html")
    assert "no recordings yet" in words(tmp_path / "report.html")


def test_an_unknown_model_or_folder_gets_a_sentence(ward, command, tmp_path):
    store = ["--store", ward.path]
    assert "did you mean 'vote'" in command("report", "--model", "vot", *store).err
    assert "doesn't exist" in command("report", "--output", tmp_path / "no" / "a.html", *store).err


def test_a_store_displays_in_a_notebook(ward, tmp_path):
    shown = ward._repr_html_()
    assert "&lt;b&gt;ward" in shown
    assert "rhythm@1, several@1, vote@1" in shown
    assert "<th>records</th><td>recording</td><td>93</td>" in shown
    assert featurestore.Store(tmp_path / "none")._repr_html_() is None


def test_a_recordings_page_has_its_summary_and_a_strip_of_each_kinds_worst(record_page, holter):
    text, (summary,) = words(record_page), holter.read("summary").to_pylist()
    assert (
        f"Beats {summary['total_beat_count']:,.0f} Mean rate {summary['mean_hr_bpm']:.0f} bpm"
        in text
    )
    assert "no diagnosis" in text
    assert re.search(r"Pause, the longest: from 23:59:(19|20) for [78]\.\d s", text)
    assert re.search(r"Atrial fibrillation: from 00:0[01]:\d\d for [12] min", text)
    assert re.search(r"Ventricular tachycardia: from 00:04:2\d", text)
    assert "subject" not in text


def test_its_hours_follow_the_clock_and_add_up(record_page, holter):
    table = re.search(r'<table class="hours">.*?</table>', record_page.read_text("utf-8"), re.S)[0]
    hours = [re.findall(r"<td.*?>(.*?)</td>", row) for row in table.split("<tr>")[2:]]
    assert [(hour[0], hour[7]) for hour in hours] == [("23:56", "2"), ("00:00", "0")]
    assert sum(int(hour[1]) for hour in hours) == len(holter.read("beats"))
    (summary,) = holter.read("summary").to_pylist()
    assert max(int(hour[4]) for hour in hours) == round(summary["highest_hr_bpm"])
    assert [float(hour[8]) for hour in hours] == pytest.approx([0, 2], abs=0.3)


def test_a_recording_whose_file_is_gone_has_a_page_without_strips(tmp_path, command):
    header = write_wfdb(tmp_path / "ward" / "a", simulate("af").signal, 300)
    featurestore.extract(header, tmp_path / "store", features="beats,episodes,summary", workers=0)
    header.unlink()
    page = tmp_path / "a.html"
    done = command("report", "--record", "a", "--output", page, "--store", tmp_path / "store")
    assert "no strips" in done.err
    assert "file can no longer be read" in words(page)


@pytest.mark.parametrize(
    ("record", "said"),
    [("ward/visit-flat.hea", "nothing is known of its rhythm"), ("rr.csv", "beats and no signal")],
)
def test_a_file_with_no_beats_or_no_signal_has_a_page_that_says_so(ward, tmp_path, record, said):
    folder = Path(ward.path).parent
    (folder / "rr.csv").write_text("RR (ms)\n" + "800\n820\n810\n" * 60)
    ward.report(tmp_path / "a.html", record=folder / record)
    assert said in words(tmp_path / "a.html")
