import pytest

from featurestore.errors import FeatureStoreError, counted, import_extra, listed, unknown


def test_an_unknown_name_gets_the_nearest_in_any_case_or_else_all():
    assert unknown("subset", "FS1", ["fs1", "fs2"]).endswith("did you mean 'fs1'?")
    assert unknown("table", "xyz", ["hrv", "af"]).endswith("choose from af, hrv.")


def test_counts_and_lists_read_as_prose():
    assert (counted(1, "row"), counted(6822, "row")) == ("1 row", "6,822 rows")
    assert listed("abcd", most=2) == "a, b and 2 more"


def test_a_missing_extra_gets_the_command_that_installs_it():
    with pytest.raises(FeatureStoreError, match=r'pip install "\.\[onnx\]"'):
        import_extra("no_such_package", "onnx")
