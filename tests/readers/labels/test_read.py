import datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from featurestore.cli.output.formats import write_result
from featurestore.errors import FeatureStoreWarning, ReadError, UsageError
from featurestore.readers.labels.read import LabelOptions, read_events, read_labels
from tests.readers.forms import START, write_lines

LATER = datetime.datetime(2024, 11, 5, tzinfo=datetime.UTC)
EXPECTED = {
    "record_id": ["001", "=é 2"],
    "label": ["N", "AF, fast"],
    "subject_id": ["0007", "12"],
    "recorded_at": [START, LATER],
    "start_s": [None, None],
    "end_s": [None, None],
    "weight_kg": [70.5, 1081.25],
}
HEAD = "record_id,label,subject_id,recorded_at,weight_kg"
ROWS = ["001,N,0007,2024-03-25 08:15:00,70.5", '=é 2,"AF, fast",12,2024-11-05,1081.25']
SAVED = {
    "plain": [HEAD, *ROWS],
    "titled": [
        "Study 3,,",
        "Exported,2024-01-01",
        "",
        HEAD,
        ",,,,kg",
        ROWS[0],
        ",,,",
        ROWS[1],
        "Total,2",
    ],
    "German": [
        "sep=;",
        "Datei;Diagnose;Patient;Datum;Uhrzeit;Weight (kg);",
        "001;N;0007;25.03.2024;08:15;70,5;",
        "=é 2;AF, fast;12;05.11.24;;1.081,25;",
    ],
    "American": [
        "Weight Kg\tDate\tPatientID\tClass\tFile Name",
        '70.5 \t3/25/2024 8:15 AM\t="0007"\t N\t001',
        '"1,081.25"\tNov 5, 2024\t12.0\tAF, fast\t=e\u0301 2',
    ],
    "pandas": ["," + HEAD, "0,001,N,0007,2024-03-25T09:15:00+01:00,70.5", "1," + ROWS[1]],
    "counted days": [HEAD, "001,N,0007,45376.34375,70.5", '=é 2 , "AF, fast" ,12,45601,1081.25'],
}


@pytest.fixture
def labels(tmp_path):
    def read(*lines, saved_as="utf-8", **options):
        path = write_lines(tmp_path / "labels.csv", *lines, encoding=saved_as)
        return read_labels(path, LabelOptions(**options)).to_pydict()

    return read


@pytest.mark.parametrize("form", SAVED)
def test_a_label_file_reads_alike_however_it_was_saved(labels, form):
    assert labels(*SAVED[form]) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_unicode_and_western_text_need_no_option(labels, encoding):
    assert labels(HEAD, *ROWS, saved_as=encoding) == EXPECTED


@pytest.mark.parametrize(
    ("label", "encoding"), [("Норма", "cp1251"), ("房颤", "gbk"), ("心房細動", "cp932")]
)
def test_another_code_page_has_to_be_named(labels, label, encoding):
    with pytest.raises(ReadError, match="--encoding"):
        labels(f"a,{label}", saved_as=encoding)
    assert labels(f"a,{label}", saved_as=encoding, encoding=encoding)["label"] == [label]


def test_a_workbook_is_read_from_the_sheet_that_has_the_headings(tmp_path):
    book = openpyxl.Workbook()
    for line in range(9):
        book.active.append([f"Note {line}"])
    sheet = book.create_sheet("data")
    sheet.append(HEAD.split(","))
    sheet.append(["001", "N", "0007", START.replace(tzinfo=None), 70.5])
    sheet.append(["x", "AF, fast", 12, LATER.date(), 1081.25])
    book.save(tmp_path / "a.xlsx")
    assert read_labels(tmp_path / "a.xlsx").to_pydict() == EXPECTED | {"record_id": ["001", "x"]}
    with pytest.raises(ReadError, match="Sheet, data"):
        read_labels(tmp_path / "a.xlsx", LabelOptions(sheet="other"))


@pytest.mark.parametrize(
    ("lines", "pairs"),
    [
        (["A1,N", "A2,~"], ["A1 N", "A2 ~"]),
        (["A1 N", "A2  ?"], ["A1 N", "A2 ?"]),
        (["My labels", "rec1,class", "rec2,NA"], ["rec1 class", "rec2 NA"]),
        (["N,A1", "N,A2"], ["A1 N", "A2 N"]),
        (["A1,1,", "A2,2,1"], ["A1 1", "A2 2", "A2 1"]),
        (["Recording,Second_label,First_label", "A1,,6", "A2,5.0,8"], ["A1 6", "A2 8", "A2 5"]),
        (["id,labels", "1,AF;PVC", "2,"], ["1 AF", "1 PVC", "2 None"]),
        (["name,age,rhythm", "a,61,N"], ["a N"]),
        (["subject,label", "a,N"], ["a N"]),
        (["record,age", "a,61"], ["a None"]),
    ],
)
def test_each_label_gets_a_row(labels, lines, pairs):
    table = labels(*lines)
    assert [f"{a} {b}" for a, b in zip(table["record_id"], table["label"], strict=True)] == pairs


def test_options_name_columns_by_heading_or_by_number(labels):
    named = labels(
        "Wer,Was,Nr,Auch", "p,N,7,V", id_column="nr", label_column="Was,4", subject_column="1"
    )
    assert (named["record_id"], named["label"], named["subject_id"]) == (
        ["7"] * 2,
        ["N", "V"],
        ["p"] * 2,
    )
    with pytest.raises(ReadError, match="no column 'x'; give --label-column one of id, label"):
        labels("id,label", "1,N", label_column="x")


def test_other_columns_get_the_narrowest_type_that_loses_nothing(labels):
    table = labels(
        "id,label,Age,zip,paced,rank,born,seen,dose,site_id",
        "a,N,61.0,01234,TRUE,1,01/02/1950,2024-03-25 08:15,5 mg,3",
        "b,N,n/a,99999,false,x,03/04/1960,,5 g,4",
    )
    assert list(table.items())[6:] == [
        ("age", [61, None]),
        ("zip", ["01234", "99999"]),
        ("paced", [True, False]),
        ("rank_in_file", ["1", "x"]),
        ("born", ["01/02/1950", "03/04/1960"]),
        ("seen", [START, None]),
        ("dose", ["5 mg", "5 g"]),
        ("site_id", ["3", "4"]),
    ]


@pytest.mark.parametrize(
    ("head", "span"),
    [
        ("start_s,end_s", "30,90.0"),
        ("Onset (ms),Duration (min)", "30000,1"),
        ("from,to", "0:30,0:01:30"),
        ("t_start,t_end", "30,90"),
        ("startMs,endMs", "30000,90000"),
        ("start (hh:mm),end (mm:ss)", "0:00:30,1:30"),
    ],
)
def test_spans_are_in_seconds(labels, head, span):
    table = labels(f"id,label,{head}", f"a,AF,{span}", "a,N,,")
    assert (table["start_s"], table["end_s"]) == ([30, None], [90, None])


def test_the_bounds_of_a_t_wave_are_no_span(labels):
    assert labels("id,label,T_onset,T_offset", "a,N,200,400")["start_s"] == [None]


def test_hours_and_minutes_are_no_minutes_and_seconds(labels):
    table = labels("id,label,start (hh:mm),end [hh:mm]", "a,AF,1:30,2:00")
    assert (table["start_s"], table["end_s"]) == ([5400], [7200])


def test_a_start_time_is_that_of_a_span_or_of_the_recording_but_not_both(labels):
    span = labels("id,label,start_time,end_time", "a,AF,12000,13000")
    assert (span["start_s"], span["recorded_at"]) == ([12000], [None])
    whole = labels("id,label,start_time,end_time", "a,AF,1711354500,1711354530")
    assert (whole["start_s"], whole["recorded_at"]) == ([None], [START])


def test_a_date_that_was_saved_as_midnight_takes_the_time_beside_it(labels):
    assert labels("id,date,time", "a,2024-03-25 00:00:00,08:15")["recorded_at"] == [START]


def test_day_and_month_are_told_apart_by_the_other_rows_or_by_the_option(labels):
    lines = ["id,date", "a,05/11/2024"]
    assert labels(*lines, "b,25/11/2024")["recorded_at"][0] == LATER
    assert labels(*lines, date_order="dmy")["recorded_at"] == [LATER]
    with pytest.raises(ReadError, match=r"row 2, column date: '05/11/2024'.*--date-order"):
        labels(*lines)
    with pytest.raises(UsageError, match="dmy"):
        labels(*lines, date_order="ymd")


def test_a_slip_of_spelling_is_mended_aloud_but_two_common_letters_stay_two(labels):
    with pytest.warns(FeatureStoreWarning, match="'norm.' as 'NORM'"):
        assert labels("1,NORM", "2,norm.", "3,NORM")["label"] == ["NORM"] * 3
    assert labels("1,A", "2,a", "3,A")["label"] == ["A", "a", "A"]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([""], "no rows"),
        (["id,label"], "no rows"),
        (["id,label", 'a,"N', "b,A"], "row 2, has a quote"),
        (["id,label", "a,N", "b,AF, fast"], "row 3, has more cells"),
        (["id,label", "a,{'NORM': 10"], "row 2.*a list that isn't closed"),
        (["id,label", ",N"], "row 2.*is no id"),
        (["id,recorded_at", "a,25/03/2024", "b,03/25/2024"], "isn't a date like the others"),
        (["id,start_s,end_s", "a,9,3"], "doesn't end a span"),
        (["id,start_s,end_s", 'a,0,"1,200"'], "decimal comma"),
        (["id,start_s", "a,9"], "--end-column"),
        (["id,start_sample,end_sample", "a,0,9"], "in samples"),
        (["id,begin_sample,end_sample", "a,0,9"], "in samples"),
        (["id,start,end", "a,2024-03-25 08:15,", "a,2024-03-25 09:15,"], "as dates"),
    ],
)
def test_what_could_be_misread_is_refused(labels, lines, words):
    with pytest.raises(ReadError, match=rf"labels\.csv.*{words}"):
        labels(*lines)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ReadError, match=r"absent\.csv can't be read"):
        read_labels(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("head", "time"),
    [
        ("subject_id,time,dose", "2024-03-25 08:15"),
        ("Patient,Admitted at,Dose", "1711354500"),
        ("subject,date,time,dose", "25 March 2024,08:15:00"),
        ("subject,onset,dose", "20240325T081500Z"),
    ],
)
def test_events_have_a_subject_and_a_time(tmp_path, head, time):
    events = read_events(write_lines(tmp_path / "a.csv", head, f"007,{time},5"))
    assert list(events.to_pylist()[0].values()) == ["007", START, 5]
    assert events.column_names[::2] == ["subject_id", "dose"]


def test_events_without_a_time_are_refused(tmp_path):
    with pytest.raises(ReadError, match="--time-column one of subject, dose"):
        read_events(write_lines(tmp_path / "a.csv", "subject,dose", "007,5"))


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_without_headings_blank_labels_keep_their_rows(labels, separator):
    rows = {"A1": "", "A2": "~", "A3": "N", "A4": "N", "A5": "", "A6": "~"}
    found = labels(*(separator.join(row) for row in rows.items()))
    assert found["record_id"] == list(rows)
    assert found["label"] == [label or None for label in rows.values()]


def test_words_that_headings_and_footers_use_may_be_labels_and_ids(labels):
    found = labels("ann,N", "bob,target", "cy,target", "count,N")
    assert found["record_id"] == ["ann", "bob", "cy", "count"]
    assert found["label"] == ["N", "target", "target", "N"]


def test_our_own_csv_output_reads_back_as_it_was(tmp_path):
    rows = {
        "record_id": ["=a", "-b", "@c", "'d", "007", "f"],
        "label": [None, "~", "+ve", "-", '=A "1"', "'t"],
    }
    write_result(pa.table(rows), None, tmp_path / "labels.csv")
    assert read_labels(tmp_path / "labels.csv").select(list(rows)).to_pydict() == rows


@pytest.mark.parametrize(
    ("cell", "found"),
    [
        ("{'NORM': 100.0, 'SR': 0.0}", ["NORM", "SR"]),
        ('{""NORM"": true, ""MI"": null}', ["NORM"]),
        ("['AF, fast', 'PVC']", ["AF, fast", "PVC"]),
        ("['AF' 'PVC']", ["AF", "PVC"]),
        ("[np.str_('AF'), np.str_('PVC')]", ["AF", "PVC"]),
        ("('AF',)", ["AF"]),
        ("{'PVC', 'AF'}", ["PVC", "AF"]),
        ("{AF,PVC}", ["AF", "PVC"]),
        ("[AF; PVC]", ["AF", "PVC"]),
        ("[164889003, 59118001.0]", ["164889003", "59118001"]),
        ("[1 5]", ["1", "5"]),
        ("[]", [""]),
        ("[noise]", ["[noise]"]),
        ("(AF)", ["(AF)"]),
        ("AF, fast", ["AF, fast"]),
    ],
)
def test_a_list_or_a_dict_in_a_cell_is_several_labels(labels, cell, found):
    assert labels("id,label", f'a,"{cell}"')["label"] == found


def test_a_parquet_column_of_lists_or_maps_is_several_labels(tmp_path):
    maps = pa.array([[("AF", 1.0), ("PVC", 0.5)]], pa.map_(pa.string(), pa.float64()))
    for column in ([["AF", "PVC"]], maps):
        pq.write_table(pa.table({"id": ["a"], "label": column}), tmp_path / "a.parquet")
        assert read_labels(tmp_path / "a.parquet")["label"].to_pylist() == ["AF", "PVC"]


@pytest.fixture
def statements(tmp_path):
    lines = [",description,diagnostic_class", "IMI,inferior,MI", "AMI,anterior,MI", "SR,sinus,"]
    return str(write_lines(tmp_path / "map.csv", *lines, "NDT,flat T,STTC"))


def test_a_label_map_turns_codes_into_labels_and_finds_their_column(labels, statements):
    rows = ["1,x,\"{'IMI': 1, 'SR': 0, 'AMI': 1, 'ndt': 1}\"", "2,y,SR;XYZ", "3,z,"]
    table = labels("id,note,scp_codes", *rows, label_map=statements, map_to="diagnostic_class")
    assert list(zip(table["record_id"], table["label"], strict=True)) == [
        ("1", "MI"),
        ("1", "STTC"),
        ("2", ""),
        ("3", None),
    ]


def test_a_label_map_of_two_columns_needs_no_heading_and_no_option(labels, tmp_path):
    path = write_lines(tmp_path / "map.csv", "164889003,AF", "59118001,RBBB", "59118001,BBB")
    table = labels("id,dx", 'a,"164889003,59118001"', label_map=str(path))
    assert table["label"] == ["AF", "RBBB", "BBB"]


@pytest.mark.parametrize(
    ("head", "map_to", "words"),
    [
        ("id,label", None, "--map-to one of description, diagnostic_class"),
        ("id,label", "class", "no column 'class'"),
        ("id,label", "diagnostic_class", r"No code in .*\(AF\)"),
        ("id,codes", "diagnostic_class", "No column of"),
    ],
)
def test_a_label_map_that_cannot_apply_is_refused(labels, statements, head, map_to, words):
    with pytest.raises(ReadError, match=words):
        labels(head, "a,AF", label_map=statements, map_to=map_to)


@pytest.mark.parametrize(
    ("head", "cells", "label"),
    [
        ("what,trial", "rest,1", "rest"),
        ("note,condition", "calm,rest", "rest"),
        ("place,mood", "a,b", None),
    ],
)
def test_a_lone_text_column_or_a_condition_is_the_label_of_spans(labels, head, cells, label):
    assert labels(f"id,start,end,{head}", f"a,0,60,{cells}")["label"] == [label]


@pytest.mark.parametrize(
    ("head", "span", "expected"),
    [
        ("start,end", "09:30,9:35:30", (34_200, 34_530)),
        ("start,duration", "2:00 PM,5:00", (50_400, 50_700)),
        ("start,end", "23:55:00,00:05:00", (86_100, 86_700)),
        ("start,end", "2024-03-25 08:15,2024-03-25 08:20", (1_711_354_500, 1_711_354_800)),
        ("date,start_time,end_time", "2024-03-25,08:15,08:20", (1_711_354_500, 1_711_354_800)),
    ],
)
def test_by_the_clock_a_span_is_a_time_of_day_or_a_moment(labels, head, span, expected):
    table = labels(f"id,label,{head}", f"a,rest,{span}", span_clock=True)
    assert (*table["start_s"], *table["end_s"], *table["recorded_at"]) == (*expected, None)


def test_by_the_clock_seconds_are_refused(labels):
    with pytest.raises(ReadError, match=r"'30' isn't a time of day.*leave out --span-clock"):
        labels("id,label,start,end", "a,rest,30,60", span_clock=True)
