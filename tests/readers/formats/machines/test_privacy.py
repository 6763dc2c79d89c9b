"""What of the names that are planted in the machines' files reaches a store."""

import pyarrow.parquet as pq
import pytest

import featurestore
from tests.readers import machines
from tests.readers.forms import twelve_leads
from tests.readers.machines import BIRTH_YEAR, CLINICIAN, NAME, PATIENT_ID, STATEMENT

# Nothing in the header gives this name away.
VISITOR = "Ottokar"
NEVER = (NAME, CLINICIAN, f"{BIRTH_YEAR}-02", f"{BIRTH_YEAR}0203", f"02-03-{BIRTH_YEAR}")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, leads = tmp_path_factory.mktemp("machines"), twelve_leads()
    for write, suffix in machines.SUFFIX_BY_WRITER.items():
        whole = write(folder / f"{write.__name__}{suffix}", leads).read_bytes()
        (folder / f"cut_{write.__name__}{suffix}").write_bytes(whole[: len(whole) // 2])
    machines.muse(folder / "muse.xml", leads, statements=[f"Came with {VISITOR}"])
    return folder


def found_in(store, *texts):
    """Return those of the texts that any file of the store holds, packed or not."""
    files = [path for path in store.rglob("*") if path.is_file()]
    held = [path.read_bytes().decode("latin-1") for path in files]
    held += [str(pq.read_table(path).to_pylist()) for path in files if path.suffix == ".parquet"]
    return {text for text in texts if any(text in each for each in held)}


def test_nothing_of_a_header_is_stored_or_said_unasked(folder, tmp_path, command):
    outcome = command("extract", folder, "--store", tmp_path, "--features", "hrv", "--workers", 0)
    assert "9 extracted" in outcome.out
    secrets = (*NEVER, PATIENT_ID, STATEMENT, VISITOR)
    assert found_in(tmp_path, *secrets) == set()
    assert not any(secret in outcome.out + outcome.err for secret in secrets)


def test_what_was_asked_for_is_stored_until_it_is_erased(folder, tmp_path, command):
    options = ("--store", tmp_path, "--features", "hrv", "--workers", 0)
    command("extract", folder, *options, "--header-labels", "--subject-from-header")
    asked = {PATIENT_ID, STATEMENT, VISITOR}
    assert found_in(tmp_path, *NEVER, *asked) == asked
    featurestore.Store(tmp_path).erase(subject=PATIENT_ID)
    assert found_in(tmp_path, *asked) == set()
