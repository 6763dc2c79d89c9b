from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_MODULES = 16
# Tests of the repository's other folders, and of the package as a whole.
NOT_MIRRORED = {"accuracy", "benchmarks", "release"}


def folders(top):
    return {path.parent.relative_to(ROOT / top) for path in (ROOT / top).rglob("*.py")}


def test_no_folder_holds_more_modules_than_can_be_taken_in():
    counts = {
        folder: len(list((ROOT / "featurestore" / folder).glob("*.py"))) - 1
        for folder in folders("featurestore")
    }
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_each_folder_of_tests_is_one_of_the_package():
    mirrored = {each for each in folders("tests") if NOT_MIRRORED.isdisjoint(each.parts[:1])}
    assert mirrored - folders("featurestore") == set()
