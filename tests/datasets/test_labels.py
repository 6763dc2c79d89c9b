from datetime import UTC, datetime

import pytest

from featurestore.datasets.catalog import open_catalog
from featurestore.errors import FeatureStoreError, FeatureStoreWarning
from featurestore.readers.writing import write_annotations
from tests.store import toy

MAY, JUNE, JULY = (datetime(2024, month, 1, tzinfo=UTC) for month in (5, 6, 7))


@pytest.fixture
def ward(site):
    site.records("a", "b")
    site.extract(labels=site.file("first.csv", "id,label,age\na,N,60\nb,A,70\nb,O,70\n"))
    return site


def labels(site, columns="label"):
    order = "record_id, start_s nulls first, rank"
    return site.rows(f"select record_id, {columns} from labels order by {order}")


def label(site, text, **options):
    return site.store.label(site.file("more.csv", text), **options)


def test_labels_enter_with_the_features_in_order_and_only_once(ward):
    assert labels(ward, "label, rank, age") == [
        ("a", "N", 0, 60),
        ("b", "A", 0, 70),
        ("b", "O", 1, 70),
    ]
    assert ward.extract(labels=ward.base / "first.csv").version == 1
    again = ward.store.label(ward.base / "first.csv")
    assert (again.version, again.matched, again.changed) == (1, 2, 0)


def test_a_correction_keeps_other_recordings_other_columns_and_all_features(ward):
    catalog = open_catalog(ward.store.path)
    before = catalog.snapshot()
    assert label(ward, "b,N\n").changed == 1
    assert labels(ward, "label, age") == [("a", "N", 60), ("b", "N", 70)]
    assert catalog.snapshot().files("hrv") == before.files("hrv")


def test_a_file_without_labels_adds_its_columns_to_those_there_are(ward):
    ward.record("c")
    ward.extract()
    text = "id,site,age\nb,north,71\nc,south,80\n"
    label(ward, text)
    assert labels(ward, "label, site, age") == [
        ("a", "N", None, 60),
        ("b", "A", "north", 71),
        ("b", "O", "north", 71),
        ("c", None, "south", 80),
    ]
    assert label(ward, text).changed == 0
    label(ward, "c,N\n")
    assert labels(ward, "label, site")[3:] == [("c", "N", "south")]


@pytest.mark.parametrize(("age", "ages"), [("60.5", [60.5, 70, 70]), (">89", [">89", "70", "70"])])
def test_a_column_widens_to_hold_a_new_value(ward, age, ages):
    label(ward, f"id,label,age\na,N,{age}\n")
    assert [row[1] for row in labels(ward, "age")] == ages


def test_ids_that_match_nothing_are_reported(ward):
    with pytest.warns(FeatureStoreWarning, match="1 id in .* matched no recording: zz"):
        result = label(ward, "a,A\nzz,N\n")
    assert (result.changed, result.unmatched, result.unmatched_ids) == (1, 1, ["zz"])


@pytest.mark.parametrize(
    ("text", "options", "sentence"),
    [
        ("x,N\ny,N\n", {}, "No id in"),
        ("id,label,subject\na,N,p\na,O,q\n", {}, "two subjects"),
        ("a,N\n", {"dataset": "wart"}, "did you mean 'ward'"),
    ],
)
def test_a_bad_file_leaves_the_store_as_it_was(ward, text, options, sentence):
    with pytest.raises(FeatureStoreError, match=sentence):
        label(ward, text, **options)
    assert ward.store.version == 1


def test_labels_subjects_and_stated_times_outlive_a_changed_file(site):
    site.record("a", recorded_at=MAY)
    site.record("b", recorded_at=MAY)
    site.extract()
    label(site, "id,label,subject,recorded_at\na,N,007,2024-06-01\nb,A,008,\n")
    site.record("a", heart_rate_bpm=90, recorded_at=JULY)
    site.record("b", heart_rate_bpm=90, recorded_at=JULY)
    assert site.extract().extracted == 2
    query = "select label, subject_id, recorded_at from features order by record_id"
    assert site.rows(query) == [("N", "007", JUNE), ("A", "008", JULY)]


def test_paths_give_labels_and_subjects_where_a_file_gives_none(site):
    site.records("normal/p1_a", "af/p2_a", "af/p2_b")
    corrections = site.file("fix.csv", "id,label,subject\np2_b,other,p3\n")
    options = {"labels": corrections, "label_from": "folder", "subject_from": "{subject}_*"}
    assert site.extract(**options).labelled == 3
    query = "select label, subject_id from features order by record_id"
    assert site.rows(query) == [("af", "p2"), ("other", "p3"), ("normal", "p1")]
    assert site.extract(**options).version == 1


def test_the_same_id_in_another_dataset_keeps_its_labels(ward):
    ward.extract(dataset="copy")
    with pytest.raises(FeatureStoreError, match="which --dataset"):
        label(ward, "a,A\n")
    label(ward, "id,label,subject\na,A,p\n", dataset="copy")
    query = "select dataset, label, subject_id from features where record_id = 'a' order by 1"
    assert ward.rows(query) == [("copy", "A", "p"), ("ward", "N", None)]


def test_an_erased_subject_does_not_come_back_even_with_a_new_recording(site):
    site.records("p1_a", "p2_a")
    site.extract(subject_from="{subject}_*")
    site.store.erase(subject="p1")
    site.record("p1_b")
    result = site.extract(subject_from="{subject}_*", labels=site.file("l.csv", "p1_a,N\np2_a,N"))
    assert (result.extracted, result.skipped) == (0, 3)
    with pytest.warns(FeatureStoreWarning, match=r"erased subject's \(p2_a\).*erase --record"):
        label(site, "id,label,subject\np2_a,A,p1\n")
    assert site.rows("select record_id, subject_id, label from features") == [("p2_a", "p2", "N")]


@pytest.mark.parametrize("written", ["old/r1", "old/r1.hea", "ward/old/r1"])
def test_an_erased_recordings_row_goes_to_no_other_of_a_similar_name(site, written):
    site.records("old/r1", "r1")
    site.extract()
    version = site.store.erase(record="old/r1").version
    site.remove("old/r1")
    labels = site.file("l.csv", f"id,label,subject\n{written},A,alice\n")
    assert site.store.label(labels).version == site.extract(labels=labels).version == version


@pytest.mark.parametrize(
    ("erased", "namesake", "written"),
    [
        ("old/r1", "new/r1", "r1"),
        ("old/r1", "new/r1", "r1.hea"),
        ("old/r1", "new/r1", "R1"),
        ("r1", "new/r1", "R1"),
        ("old/007", "new/007", "7"),
        ("2023/p/r1", "2024/p/r1", "p/r1"),
    ],
)
def test_a_short_name_for_an_erased_recording_goes_to_no_namesake(site, erased, namesake, written):
    site.records(erased, namesake, "other")
    site.extract()
    site.store.erase(record=erased)
    site.remove(erased)
    file = site.file("l.csv", f"id,label,subject\n{written},A,alice\nother,N,bob\n")
    for apply in (site.store.label, lambda file: site.extract(labels=file)):
        with pytest.warns(FeatureStoreWarning, match="could mean an erased recording"):
            apply(file)
        assert labels(site) == [("other", "N")]
    assert toy.traces(site.store.path, "alice") == []


def test_namesakes_of_an_erased_recording_are_labelled_by_names_that_tell_them_apart(site):
    site.records("x/old/r1", "x/new/r1", "r1", "x/old/r2")
    site.extract()
    site.store.erase(record="x/old/r1")
    site.store.erase(record="x/old/r2")
    assert label(site, "id,label\nr2,O\n").unmatched == 0
    site.extract(labels=site.file("l.csv", "id,label\nnew/r1,A\nR1,N\nold/r1,O\nr2,O\n"))
    assert labels(site) == [("r1", "N"), ("x/new/r1", "A")]


def test_an_erased_subjects_recording_stays_out_when_it_moves_to_another_folder(site):
    site.records("inbox/r1", "inbox/r2")
    file = site.file("l.csv", "id,label,subject\nr1,A,alice\nr2,N,bob\n")
    site.extract(labels=file)
    site.store.erase(subject="alice")
    site.remove("inbox/r1")
    site.record("archive/r1")
    site.extract(labels=file)
    assert site.ids() == ["inbox/r2"]


def test_an_erased_id_leaves_other_recordings_columns_and_stays_out(site):
    site.records("rec-alice", "rec-bob")
    text = (
        "id,subject,mother,earlier,site\nrec-alice,alice,,,x\nrec-bob,bob,alice,rec-alice,north\n"
    )
    labels = site.file("l.csv", text)
    site.extract(labels=labels)
    version = site.store.erase("alice").version
    assert site.store.label(labels).version == version
    assert site.rows("select mother, earlier, site from labels") == [(None, None, "north")]
    assert toy.traces(site.store.path, "alice") == []


def test_a_pruned_recording_loses_its_labels_while_a_column_widens(ward):
    ward.remove("b")
    ward.extract(prune=True, labels=ward.file("l.csv", "id,label,age\na,N,60.5\n"))
    assert ward.rows("select record_id, age from labels") == [("a", 60.5)]


@pytest.fixture
def holter(site):
    site.record("h", duration_s=150)
    write_annotations(site.folder / "h", "atr", [300, 15000], "NV", {0: "N", 15000: "AFIB"})
    return site


def segment_labels(site):
    return [row[0] for row in site.rows("select label from features order by segment")]


def test_annotations_give_marks_and_segments_their_rhythm(holter):
    holter.extract(annotations="atr")
    marks = holter.rows("select segment, time_s, symbol from annotations order by 2")
    assert marks == [(0, 1.0, "N"), (1, 50.0, "V")]
    assert segment_labels(holter) == ["N", "N", "AFIB", "AFIB", "AFIB"]
    assert holter.extract().version == 1


def test_annotations_come_and_change_without_computing_a_feature(holter):
    holter.extract(labels=holter.file("whole.csv", "h,paroxysmal\n"))
    catalog = open_catalog(holter.store.path)
    files = catalog.snapshot().files("hrv")
    holter.extract(annotations="atr")
    write_annotations(holter.folder / "h", "atr", [600], "A", {36000: "AFL"})
    assert holter.extract().extracted == 1
    assert holter.rows("select symbol from annotations") == [("A",)]
    assert segment_labels(holter) == ["paroxysmal"] * 4 + ["AFL"]
    (holter.folder / "h.atr").unlink()
    assert holter.extract().extracted == 0
    assert holter.ids("annotations") == ["h"]
    assert catalog.snapshot().files("hrv") == files


def test_spans_of_a_label_file_replace_those_of_the_annotations_and_stay(holter):
    holter.extract(annotations="atr")
    label(holter, "id,label,start_s,end_s\nh,A,0,70\nh,N,70,150\n")
    holter.record("h", heart_rate_bpm=90, duration_s=150)
    holter.extract()
    assert holter.ids("annotations") == ["h", "h"]
    assert segment_labels(holter) == ["A", "A", "N", "N", "N"]


def test_a_suffix_that_no_recording_has_gets_a_warning(holter):
    with pytest.warns(FeatureStoreWarning, match="No recording has a .qrs file"):
        holter.extract(annotations="qrs")


def test_only_recordings_that_get_a_label_count_as_labelled(ward):
    result = label(ward, "id,label,subject,age\na,A,p,61\n")
    assert (result.changed, result.labelled) == (1, 1)
    result = label(ward, "id,subject,age\na,p,62\nb,q,72\n")
    assert (result.changed, result.labelled) == (2, 0)


def test_an_empty_cell_leaves_a_label_aloud_and_an_empty_list_removes_it(ward):
    with pytest.warns(FeatureStoreWarning, match=r"old label of 1 recording in place \(b\)"):
        label(ward, "id,label\na,A\nb,\n")
    assert labels(ward) == [("a", "A"), ("b", "A"), ("b", "O")]
    assert label(ward, "id,label\nb,[]\n").labelled == 0
    assert labels(ward, "label, age") == [("a", "A", 60), ("b", None, 70)]
    assert label(ward, "id,label\nb,[]\n").changed == 0


def test_a_recording_that_a_label_map_leaves_with_none_loses_its_old_label(site):
    site.records("00005_lr", "00006_lr")
    site.extract()
    codes = "ecg_id,scp_codes\n5,\"{'IMI': 50, 'SR': 0}\"\n6,\"{'SR': 0}\"\n"
    statements = site.file("map.csv", ",class,rhythm\nIMI,MI,\nSR,,sinus\n")
    assert label(site, codes, label_map=statements, map_to="rhythm").labelled == 2
    label(site, codes, label_map=statements, map_to="class")
    assert labels(site) == [("00005_lr", "MI")]


def test_new_labels_of_spans_keep_each_spans_own_columns(holter):
    holter.extract()
    label(holter, "id,start,end,label,trial,age\nh,0,60,rest,1,50\nh,60,150,task,2,50\n")
    label(holter, "id,start,end,load\nh,60,150,75\n")
    label(holter, "id,start,end,label\nh,0,30,rest\nh,60,150,stress\n")
    assert labels(holter, "label, trial, age, load") == [
        ("h", "rest", None, 50, None),
        ("h", "stress", 2, 50, 75),
    ]


def test_spans_without_a_label_show_their_columns(holter):
    holter.extract()
    text = "id,start,end,load\nh,0,60,0\nh,60,120,75\n"
    label(holter, text)
    loads = holter.rows("select load from features order by segment")
    assert loads == [(0,), (0,), (75,), (75,), (None,)]
    assert label(holter, text).changed == 0


def test_a_span_past_the_end_suggests_the_clock_which_then_places_it(site):
    site.record("h", duration_s=150, recorded_at=datetime(2024, 5, 1, 23, 59, tzinfo=UTC))
    site.extract()
    text = "id,start,end,condition\nh,23:58:00,23:59:30,rest\nh,0:00:30,0:01:30,task\n"
    with pytest.warns(FeatureStoreWarning, match=r"1 span runs past the end.*--span-clock"):
        label(site, text)
    label(site, text, span_clock=True)
    assert labels(site, "label, start_s, end_s") == [("h", "rest", 0, 30), ("h", "task", 90, 150)]


def test_spans_by_the_clock_are_left_out_aloud_where_no_start_is_known(holter):
    holter.extract()
    with pytest.warns(FeatureStoreWarning, match="no start time.*recorded_at"):
        label(holter, "id,start,end,label\nh,9:00,9:01,rest\n", span_clock=True)
    assert labels(holter) == []
