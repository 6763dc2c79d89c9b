import pytest

from featurestore.datasets.catalog import open_catalog
from featurestore.errors import FeatureStoreWarning
from featurestore.signal.simulation import TWELVE_LEADS, simulate_leads
from tests.readers import machines
from tests.store import toy

TYPED = "Zebedee"  # A name that no field of the file gives away.
LABELS = "select record_id, label, age, sex from labels order by record_id, rank"


@pytest.fixture
def challenge(site):
    for name, age, codes in [("a", 85, "164889003,59118001"), ("b", "NaN", "426783006")]:
        with site.record(name).open("a") as header:
            header.write(f"#Age: {age}\n#Sex: Male\n#Dx: {codes}\n")
    return site


def test_codes_age_and_sex_come_later_without_computing_a_feature(challenge):
    challenge.extract()
    files = open_catalog(challenge.store.path).snapshot().files("hrv")
    assert challenge.extract(header_labels=True).labelled == 2
    assert challenge.rows(LABELS) == [
        ("a", "164889003", 85, "male"),
        ("a", "59118001", 85, "male"),
        ("b", "426783006", None, "male"),
    ]
    assert open_catalog(challenge.store.path).snapshot().files("hrv") == files
    assert challenge.extract().version == 2


def test_a_map_is_remembered_for_new_files_and_another_replaces_it(challenge):
    path = challenge.file("map.csv", "code,rhythm,block\n164889003,AF,\n59118001,,RBBB\n")
    challenge.extract(header_labels=True, label_map=path, map_to="rhythm")
    with challenge.record("c").open("a") as header:
        header.write("#Dx: 164889003\n")
    challenge.extract()
    assert [row[:2] for row in challenge.rows(LABELS)] == [("a", "AF"), ("b", None), ("c", "AF")]
    challenge.extract(label_map=path, map_to="block")
    assert [row[:2] for row in challenge.rows(LABELS)] == [("a", "RBBB"), ("b", None)]


def test_a_map_that_fits_no_header_gets_a_warning(challenge):
    with pytest.warns(FeatureStoreWarning, match="gives no label for any code"):
        challenge.extract(header_labels=True, label_map=challenge.file("map.csv", "x,AF\ny,N\n"))


def test_a_label_file_outranks_the_header_and_stays_when_the_file_is_read_again(challenge):
    challenge.extract(header_labels=True, labels=challenge.file("l.csv", "id,label,age\nb,N,50\n"))
    challenge.touch("b")
    challenge.extract(features="stats")
    assert challenge.rows(LABELS)[1:] == [("a", "59118001", 85, "male"), ("b", "N", 50, "male")]


def test_a_machines_free_text_is_stored_only_when_asked_and_erased_with_its_subject(site):
    ecg = simulate_leads(fs_hz=machines.FS_HZ, duration_s=10)
    leads = dict(zip(TWELVE_LEADS, ecg.signal.T, strict=True))
    machines.muse(site.folder / "a.xml", leads, statements=[f"Call Dr {TYPED}"])
    site.extract(subject_from_header=True)
    assert site.rows("select subject_id, label from features") == [(machines.PATIENT_ID, None)]
    assert toy.traces(site.store.path, TYPED) == []

    site.extract(header_labels=True)
    assert toy.traces(site.store.path, TYPED)
    site.store.erase(subject=machines.PATIENT_ID)
    machines.muse(site.folder / "b.xml", leads, statements=[f"Ask Dr {TYPED}"])
    site.extract()
    assert site.ids() == []
    for text in (machines.NAME, TYPED, machines.PATIENT_ID):
        assert toy.traces(site.store.path, text) == []
