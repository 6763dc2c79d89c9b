import dataclasses

import pytest

import featurestore
from featurestore.errors import ReadError, UsageError
from featurestore.execution.options import ClusterOptions
from featurestore.extraction.options import ExtractOptions
from featurestore.readers.labels.read import LabelOptions
from featurestore.readers.options import ReadOptions
from featurestore.workflows.job import Cluster, Features, Job, Source
from featurestore.workflows.job_file import load_job

SOURCE = '[source]\npath = "ecg"\n'


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_text(text, encoding=encoding)
        return load_job(tmp_path / "job.toml")

    return from_text


def test_paths_are_relative_to_the_file(load, tmp_path, monkeypatch):
    monkeypatch.setenv("ARCHIVE", "/archive")
    job = load(
        'store = "s3://bucket/store"\n[[source]]\npath = "../ecg"\n[[source]]\n'
        'path = "${ARCHIVE}/x"\n[features]\nmodules = ["mine.py", "package.sets"]'
    )
    assert job.name == "job"
    assert job.store == "s3://bucket/store"
    assert [source.path for source in job.sources] == [str(tmp_path.parent / "ecg"), "/archive/x"]
    assert job.features.modules == (str(tmp_path / "mine.py"), "package.sets")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(load, encoding):
    job = load('[source]\r\npath = "ecg"\r\ndataset = "Zürich"\r\n', encoding)
    assert job.sources[0].dataset == "Zürich"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[sources]\npath = "ecg"', "no key 'sources'; did you mean 'source'?"),
        (f'{SOURCE}lables = "x"', "source: There is no key 'lables'; did you mean 'labels'?"),
        ('[model]\nname = "m"\nhold_out = 0.1', "did you mean 'holdout'?"),
        (f"{SOURCE}[gate]\nmargn = 0.1", "gate: There is no key 'margn'; did you mean 'margin'?"),
        ('[model]\nname = "m"\nlearner = "lightgmb"', "did you mean 'lightgbm'?"),
        ('[model]\nname = "m"\nparameters = { tree = 5 }', "did you mean 'trees'?"),
        ('[model]\nname = "m"\nholdout = 0', "The gate needs held-out subjects"),
        ('[model]\nname = "m"\nholdout = "a fifth"', "model.holdout: The value should be a valid"),
        ('[[model]]\nname = "m"\n[[model]]\nname = "m"', "Two models are named 'm'"),
        ("[model]\nholdout = 0.1", "model.name: This key is needed"),
        ('source = "ecg"', "source: This is a table; write [source]"),
        (f"{SOURCE}[gate]\nfloors = {{ A = 70 }}", "A is 70; give a share between 0 and 1"),
        (f'{SOURCE}[schedule]\ncron = "2:30"', "'2:30' is no cron expression"),
        (f'{SOURCE}[schedule]\ncron = "@daily"\ntimezone = "Europe/Berlim"', "'Europe/Berlin'?"),
        (
            f'{SOURCE}[notify]\ncommand = "mail me"',
            "notify.command: The value should be a valid list",
        ),
        ('[source]\npath = "${NOT_SET}/ecg"', "variable NOT_SET is not set"),
        ('[source]\npath = "C:\\Users\\ecg"', "is not valid TOML"),
        (f'name = "../x"\n{SOURCE}', "can't name a job"),
        ("", "nothing to do"),
    ],
)
def test_a_fault_is_named_with_its_file_and_remedy(load, text, said):
    with pytest.raises(UsageError, match=r"job\.toml") as raised:
        load(text)
    assert said in str(raised.value)


def test_all_faults_are_named_at_once_and_nothing_runs(tmp_path, command):
    (tmp_path / "job.toml").write_text(f'store = "s"\n{SOURCE}led = "I"\n[schedule]\ncron = "x"')
    outcome = command("run", tmp_path / "job.toml")
    assert (outcome.status, len(outcome.err.splitlines())) == (2, 2)
    assert not (tmp_path / "s").exists()


def test_a_missing_file_says_how_to_start_one(tmp_path):
    with pytest.raises(ReadError, match="featurestore template"):
        featurestore.Store().run(tmp_path / "absent.toml")


def test_values_may_be_written_as_on_the_command_line(load):
    job = load(f'{SOURCE}lead = 2\n[model]\nname = "m"\nfeatures = "hrv, af"\nnoise_label = 0')
    options = job.models[0].options
    assert (job.sources[0].lead, options.features, options.noise_label) == ("2", ("hrv", "af"), "0")


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(UsageError, match="save it as UTF-8"):
        load(f'{SOURCE}dataset = "Москва"', "cp1251")


def test_every_option_of_extract_that_suits_a_job_is_a_key():
    groups = (ExtractOptions, ReadOptions, LabelOptions, ClusterOptions)
    options = {field.name for group in groups for field in dataclasses.fields(group)}
    keys = {key for section in (Source, Features, Cluster, Job) for key in section.model_fields}
    nested = {"read", "label_options"}
    assert options - keys - nested == {"client", "dry_run", "moved", "publish_every_s"}


def test_keys_reach_their_options_and_paths_are_seen_from_the_file(tmp_path):
    (tmp_path / "job.toml").write_text(
        '[source]\npath = "ecg"\nleads = ["v1", "II"]\nspans = "spans.csv"\n'
        'label_map = "codes.csv"\nmap_to = 2\n'
        '[model]\nname = "m"\ndataset = ["a", "b"]\nholdout = 0\ntest_where = "fold = 3"'
    )
    job = load_job(tmp_path / "job.toml")
    options = ExtractOptions.from_keywords(job.sources[0].keywords)
    assert (options.read.leads, options.spans) == (("II", "V1"), str(tmp_path / "spans.csv"))
    mapping = options.label_options
    assert (mapping.label_map, mapping.map_to) == (str(tmp_path / "codes.csv"), "2")
    assert job.models[0].options.dataset == "a,b"
