import re
from pathlib import Path

import numpy as np
import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import TWELVE_LEADS, simulate, simulate_leads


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
    (pulse,) = (line for line in strips(figure)[0].lines if line.get_label() == "1 mV")
    assert np.ptp(pulse.get_ydata()) == 10
    assert np.ptp(pulse.get_xdata()[1:-1]) == pytest.approx(0.2)


def test_the_header_has_the_intervals_or_why_there_are_none(ward):
    (row,) = ward.read("rhythm", where="record_id = 'visit-0'").to_pylist()
    assert f"PR {row['pr_interval_ms']:.0f} ms" in texts(ward.plot("visit-0"))
    assert "Unusable: flat" in texts(ward.plot("visit-flat"))


def test_a_holter_is_drawn_by_the_clock_with_its_pvc_and_its_pauses(holter):
    figure = holter.plot("<i>bed", start=10, duration=10)
    (strip,), intervals = strips(figure), panels(figure)["RR intervals"]
    assert strip.get_xticklabels()[0].get_text() == "23:56:10"
    ((letter, at_s),) = ((text.get_text(), text.get_position()[0]) for text in strip.texts)
    assert (letter, at_s) == ("V", pytest.approx(15.4, abs=0.7))
    assert "00:00" in [tick.get_text() for tick in intervals.get_xticklabels()]
    longest_ms = sorted(holter.read("beats")["rr_ms"].drop_null().to_pylist())[:-3:-1]
    assert [text.get_text() for text in intervals.texts] == [
        f"{ms / 1000:.1f} s" for ms in longest_ms
    ]


def test_twelve_leads_make_the_standard_sheet(tmp_path):
    ecg = simulate_leads(fs_hz=250, duration_s=10, axis_deg=-45)
    header = write_wfdb(tmp_path / "a", dict(zip(TWELVE_LEADS, ecg.signal.T, strict=True)), 250)
    figure = featurestore.Store(tmp_path / "none").plot(header, leads="all")
    _rhythm_strip, sheet = strips(figure)
    traces = {line.get_label(): line.get_xydata() for line in sheet.lines}
    for place, name in enumerate(TWELVE_LEADS):
        column, row = divmod(place, 3)
        assert traces[name][0, 0] == pytest.approx(2.5 * column, abs=0.01)
        assert np.median(traces[name][:, 1]) == pytest.approx(75 - 30 * row, abs=3)
    assert np.ptp(traces["I"][:, 1]) == pytest.approx(10 * np.ptp(ecg.signal[:625, 0]), rel=0.2)
    assert float(re.search(r"QRS axis (\S+)°", texts(figure))[1]) == pytest.approx(-45, abs=15)


def test_the_filter_lifts_no_st_segment_at_the_start_of_a_recording(tmp_path):
    ecg = simulate(duration_s=10, heart_rate_bpm=60, noise_mv=0)
    first = round(ecg.times_s["q_peak"][1] * ecg.fs_hz)
    header = write_wfdb(tmp_path / "a", ecg.signal[first:], ecg.fs_hz)
    trace_mm = strips(featurestore.Store(tmp_path / "none").plot(header))[0].lines[-2].get_ydata()
    st_mm = trace_mm[ecg.beats[1:5] - first + round(0.1 * ecg.fs_hz)]
    assert st_mm[0] == pytest.approx(st_mm[1:].mean(), abs=1)


def test_several_labels_have_a_bar_each_and_a_regression_its_value(ward):
    several = panels(ward.plot("visit-0", model="several"))["Predicted by several@1"]
    assert sum(len(bars.get_paths()) for bars in several.collections) == 2
    assert len(several.get_legend().texts) == 4
    (line,) = panels(ward.plot("visit-0", model="age"))["Predicted by age@1"].collections
    assert 40 < line.get_segments()[0][0, 1] < 76


def test_a_long_recording_shows_an_excerpt_and_every_prediction(ward):
    figure = ward.plot("visit-long", model="rhythm", start=100, duration=15)
    assert [strip.get_xlim() for strip in strips(figure)] == [(100, 110), (110, 120)]
    predictions = panels(figure)["Predicted by rhythm@1"]
    assert sum(len(bars.get_paths()) for bars in predictions.collections) == 7


@pytest.mark.parametrize("record", ["visit-1", "ward/visit-1.hea"])
def test_a_voting_model_shows_a_dot_for_each_window(ward, record, monkeypatch):
    monkeypatch.chdir(Path(ward.path).parent)
    predictions = panels(ward.plot(record, model="vote"))["Predicted by vote@1"]
    windows = ward.read("windows", where="record_id = 'visit-1'")
    assert sum(len(line.get_xdata()) for line in predictions.lines) == len(windows) > 0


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
