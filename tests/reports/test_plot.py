from pathlib import Path

import numpy as np
import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate


def panels(figure):
    return {axes.get_title("left").split(" (")[0]: axes for axes in figure.axes}


def strips(figure):
    return [axes for axes in figure.axes if not axes.get_title("left")]


def texts(figure):
    return " ".join(text.get_text() for text in figure.texts)


def test_a_file_is_drawn_with_its_true_beats_and_needs_no_store(tmp_path):
    ecg = simulate("normal", duration_s=20, seed=1)
    header = write_wfdb(tmp_path / "one", ecg.signal, ecg.fs_hz)
    figure = featurestore.Store(tmp_path / "none").plot(header)

    marked = np.concatenate([strip.lines[-1].get_xdata() for strip in strips(figure)])
    assert marked == pytest.approx(ecg.times_s["r_peak"], abs=0.01)
    rr_ms = panels(figure)["RR intervals"].lines[0].get_ydata()[1:]
    assert rr_ms == pytest.approx(np.diff(ecg.times_s["r_peak"]) * 1000, abs=5)
    assert not (tmp_path / "none").exists()


def test_the_paper_is_true_to_scale(ward):
    figure = ward.plot("visit-0")
    width_mm, height_mm = strips(figure)[0].get_position().size * figure.get_size_inches() * 25.4
    assert (width_mm, height_mm) == pytest.approx((250, 30))
    assert "25 mm/s, 10 mm/mV" in texts(figure)


def test_a_long_recording_shows_an_excerpt_and_every_answer(ward):
    figure = ward.plot("visit-long", model="rhythm", start=100, duration=15)
    assert [strip.get_xlim() for strip in strips(figure)] == [(100, 110), (110, 120)]
    answers = panels(figure)["Predicted by rhythm@1"]
    assert sum(len(bars.get_paths()) for bars in answers.collections) == 7


@pytest.mark.parametrize("record", ["visit-1", "ward/visit-1.hea"])
def test_a_voting_model_shows_a_dot_for_each_window(ward, record, monkeypatch):
    monkeypatch.chdir(Path(ward.path).parent)
    answers = panels(ward.plot(record, model="vote"))["Predicted by vote@1"]
    windows = ward.read("windows", where="record_id = 'visit-1'")
    assert sum(len(line.get_xdata()) for line in answers.lines) == len(windows) > 0


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_command_draws_even_a_flat_line(ward, command, tmp_path, name, start):
    arguments = ["--model", "vote", "--output", tmp_path / name, "--store", ward.path]
    assert command("plot", "visit-flat", *arguments).status == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["nobody"], "neither a recording of the store nor a file"),
        (["visit-cut"], "cut short"),
        (["visit-0", "--start", "25"], "is 20 s long"),
        (["visit-0", "--duration", "9999"], "at most 300 s"),
        (["visit-0", "--lead", "V1"], "drawn as it was extracted"),
        (["visit-0", "--output", "a.docx"], "end it in .png"),
    ],
)
def test_a_mistake_gets_a_sentence(ward, command, tmp_path, monkeypatch, arguments, said):
    monkeypatch.chdir(tmp_path)
    assert said in command("plot", "--output", "a.png", "--store", ward.path, *arguments).err
    assert not list(tmp_path.iterdir())
