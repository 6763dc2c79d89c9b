import pytest

from featurestore.errors import UsageError
from featurestore.features.registry import BUILT_IN, built_in, resolve


def names(*arguments, **options):
    return [each.name for each in resolve(*arguments, **options)]


def test_the_default_sets():
    assert names() == [
        "beats",
        "windows",
        "af",
        "hrv",
        "stats",
        "rhythm",
        "nn",
        "episodes",
        "summary",
    ]
    assert [each.name for each in resolve(several_leads=True)] == [*names(), "leads", "multilead"]


def test_each_set_is_registered_under_its_own_name():
    assert names(BUILT_IN) == list(BUILT_IN)


def test_names_may_be_listed_or_joined_and_count_once():
    assert names("hrv, af,") == names(["hrv", "af,hrv", built_in("af")]) == ["hrv", "af"]


def test_a_definition_is_computed_whether_or_not_it_is_named():
    assert names(None, "short=windows:m=5")[-2:] == ["summary", "short"]
    assert names("short,hrv", "short=windows:m=5") == ["short", "hrv"]
    assert names("hrv", "short=windows:m=5") == ["hrv", "short"]


def test_a_variant_changes_only_what_it_names():
    (short,) = resolve([], " short = windows : m = 5 , search=subsequence")
    assert short.arguments == built_in("windows").arguments | {"m": 5, "search": "subsequence"}
    assert short.subsets == built_in("windows").subsets


@pytest.mark.parametrize(
    "text", ["a=windows:m=5", "a=hrv", "a=compressed:reconstruct=True,threshold_mv=1e-1"]
)
def test_a_remembered_definition_gives_the_set_again_but_only_when_named(text):
    (defined,) = resolve([], text)
    assert resolve("a", remembered=[defined.definition]) == [defined]
    assert names("af", remembered=[defined.definition]) == ["af"]


def test_a_variant_of_a_variant_stands_on_the_original():
    _, second = resolve([], ["a=windows:m=5", "b=a:stride=2"])
    assert (second.base, second.arguments["m"], second.arguments["stride"]) == ("windows", 5, 2)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ("windows:m=5", "NAME=SET:KEY=VALUE"),
        ("a=windows:m", "NAME=SET:KEY=VALUE"),
        ("a=window:m=5", "did you mean 'windows'"),
        ("a=a:m=5", "no feature set 'a'"),
        ("a=windows:strid=2", "did you mean 'stride'"),
        ("a=windows:m=five", "m must be a whole number"),
        ("a=windows:m=0", "m must be a whole number from 1 to"),
        ("a=stats:low_hz=nan", "low_hz must be a number from"),
        ("a=windows:search=best", "one of minmax, "),
        ("a=compressed:reconstruct=maybe", "true or false"),
        ("a=hrv:m=5", "no parameters"),
        ("windows=windows:m=5", "another name"),
        ("records=windows:m=5", "another name"),
        ("../a=windows:m=5", "can't name a feature set"),
        ("Short=windows:m=5", "lower-case"),
        (["a=windows:m=5", "a=windows:m=6"], "another name"),
    ],
)
def test_a_wrong_definition_gets_its_cause(definitions, message):
    with pytest.raises(UsageError, match=message):
        resolve(None, definitions)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [("hvr", "no feature set 'hvr'"), ("", "No feature set"), ([len], "@feature_set")],
)
def test_a_wrong_name_gets_its_cause(wanted, message):
    with pytest.raises(UsageError, match=message):
        resolve(wanted)


@pytest.mark.parametrize("name", ["nn", "summary", "leads"])
def test_a_users_set_keeps_a_name_that_has_since_become_ours(name, caplog):
    from featurestore import feature_set

    own = feature_set(name=name, columns=["x"])(lambda segment: {"x": 1})
    assert [each.feature_names for each in resolve([own])] == [["x"]]
    assert resolve(None, f"{name}=windows:m=5", several_leads=True)[-1].base == "windows"
    with caplog.at_level("INFO", "featurestore"):
        assert name not in [each.name for each in resolve(taken=[name], several_leads=True)]
    assert f"{name!r} is a set of your own" in caplog.text
    with pytest.raises(UsageError, match="add its --module"):
        resolve(name, taken=[name])
