import datetime
import itertools
import pickle
import random
import uuid

import pytest
from hypothesis import given
from hypothesis import strategies as st

from featurestore.readers.listing import Listing
from featurestore.readers.sources import source as source_module
from featurestore.readers.sources.bucket import S3Files, split_range
from featurestore.readers.sources.filesystem import KeyRange
from featurestore.readers.sources.source import RecordingSource

MODIFIED = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)


class Server:
    """Answers as S3 documents it, for a general bucket or for a directory bucket."""

    def __init__(self, keys, ordered=True):
        self.keys, self.ordered, self.requests = sorted(keys), ordered, 0

    @staticmethod
    def _strip_protocol(path):
        return path.removeprefix("s3://")

    def call_s3(self, method, **request):
        self.requests += 1
        if method == "head_object":
            if request["Key"] not in self.keys:
                raise FileNotFoundError
            return {"ContentLength": 1, "LastModified": MODIFIED}
        prefix, after = request["Prefix"], request.get("StartAfter", "")
        if request["Bucket"].endswith("--x-s3"):
            assert not after
            assert prefix.endswith("/")
        names = [key for key in self.keys if key.startswith(prefix) and key > after]
        if "Delimiter" in request:
            cut = (prefix + "".join(name[len(prefix) :].partition("/")[:2]) for name in names)
            names = list(dict.fromkeys(cut))
        if not self.ordered:
            random.Random(0).shuffle(names)
        if token := request.get("ContinuationToken"):
            names = names[names.index(token) + 1 :]
        page = names[: request.get("MaxKeys", 1000)]
        return {
            "Contents": [
                {"Key": key, "Size": 1, "LastModified": MODIFIED} for key in page if key[-1] != "/"
            ],
            "CommonPrefixes": [{"Prefix": key} for key in page if key[-1] == "/"],
            "IsTruncated": len(page) < len(names),
            "NextContinuationToken": page and page[-1],
        }


@pytest.fixture
def listing(monkeypatch):
    def of(server, bucket="bucket", **options):
        files = S3Files(f"s3://{bucket}/ward", server)
        monkeypatch.setattr(source_module, "file_system_at", lambda _root: files)
        return Listing(RecordingSource(f"s3://{bucket}/ward"), **options)

    return of


def keys_of(record_ids):
    return [f"ward/{each}{suffix}" for each in record_ids for suffix in (".hea", ".dat")]


NAMES = st.text("ab01-.é", min_size=1, max_size=3).filter(lambda name: name[0] != ".")
RECORD_IDS = st.sets(st.lists(NAMES, min_size=1, max_size=3).map("/".join), min_size=1, max_size=40)
UNWANTED = [
    *keys_of([".trash/1", "a/store/blobs/1", "a/store/tables/1", "a/store/tables/2"]),
    "ward/a/store/featurestore.json",
]


@given(RECORD_IDS, st.integers(1, 9))
def test_ranges_of_any_size_find_each_record_once_with_both_its_files(listing, record_ids, most):
    found = listing(Server([*keys_of(record_ids), *UNWANTED]), most_files=most)
    entries = list(found)
    assert sorted(entry.record_id for entry in entries) == sorted(record_ids)
    assert all([file.size for file in entry.files] == [1, 1] for entry in entries)
    assert not found.passed_over


@pytest.mark.parametrize("bucket", ["ward--usw2-az1--x-s3", "any"])
def test_a_bucket_that_lists_in_no_order_gives_the_same_entries(listing, bucket):
    keys = [
        *keys_of(f"{folder}{n}" for folder in ("", "p/", "q/r/") for n in range(300)),
        *UNWANTED,
    ]
    expected = sorted(listing(Server(keys)))
    unordered = listing(Server(keys, ordered=False), bucket)
    assert sorted(unordered) == expected
    assert len(expected) == 900
    assert unordered.source.info("1.hea") in next(e for e in expected if e.record_id == "1").files


@pytest.mark.parametrize(
    "name", [lambda n: f"rec{n:05d}", lambda n: uuid.uuid5(uuid.NAMESPACE_OID, str(n)).hex]
)
def test_one_flat_prefix_is_listed_by_many_workers_at_once(listing, name):
    server = Server(keys_of(map(name, range(4000))))
    found = listing(server, most_files=50)
    rounds, scopes = 0, [None]
    while scopes:
        for scope in scopes:
            assert not list(found.of_scope(pickle.loads(pickle.dumps(scope))))
        rounds, scopes, found.rest = rounds + 1, found.rest, []
    # One after the other, 160 pages would take as many rounds.
    assert rounds <= 8
    assert sum(len(part.names) for part in found.parts) == 8000
    assert server.requests < 1500


@given(
    st.lists(st.text("ab019/._", min_size=1), min_size=2, unique=True).map(sorted), st.booleans()
)
def test_a_range_is_cut_into_ranges_that_cover_it(keys, is_bounded):
    *before, last = keys
    whole = KeyRange(before[-1], last if is_bounded else None)
    ranges = split_range(whole, before)
    assert (ranges[0].after, ranges[-1].last) == whole
    assert all(one.after < one.last == next_.after for one, next_ in itertools.pairwise(ranges))
