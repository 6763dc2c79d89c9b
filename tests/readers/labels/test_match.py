import pytest

from featurestore.errors import FeatureStoreWarning
from featurestore.readers.labels.match import match_ids


def test_a_number_means_the_name_that_has_a_tag_after_it():
    known = ["00000/00005_lr", "00000/00050_lr", "00000/A00007", "00000/00008_1"]
    assert match_ids(["5", "50", "7", "8"], known) == {"5": known[0], "50": known[1]}


def test_a_tag_is_not_ignored_where_other_ids_fit_without_that():
    assert match_ids(["4", "5"], ["4", "5_old"]) == {"4": "4"}


def test_a_number_that_fits_two_tags_labels_neither():
    with pytest.warns(FeatureStoreWarning, match="could mean several"):
        assert match_ids(["5"], ["05_rest", "05_task"]) == {}


def test_an_id_may_be_the_name_of_a_packed_file():
    written = ["x.csv.gz", "a.zip/y.hea", "z.xml"]
    assert list(match_ids(written, ["x", "a/y", "z"]).values()) == ["x", "a/y", "z"]
