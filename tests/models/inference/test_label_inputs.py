import pytest

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning


@pytest.fixture
def version(study, tmp_path):
    """A model of a number that only the labels can tell: the age, and 100 more for a woman."""
    rows = study.sql(
        "select record_id, age + 100 * (sex = 'F')::int as risk from features where age > 0"
    )
    lines = [f"{row['record_id']},{row['risk']}" for row in rows.to_pylist()]
    (tmp_path / "risk.csv").write_text("\n".join(["record_id,risk", *lines]))
    study.label(tmp_path / "risk.csv")
    return featurestore.train(
        "risk",
        study,
        features="hrv.rmssd_ms,labels.age,labels.sex",
        target="risk",
        regression=True,
        learner="logistic",
        parameters={"penalty": 1e-6},
    )


def test_a_model_reads_numbers_and_text_of_the_labels_everywhere(study, version, archive, tmp_path):
    assert version.lineage.columns[1:] == ["labels.age", "labels.sex = F", "labels.sex = M"]
    assert version.holdout.mae < 0.01
    study.score("risk")
    assert study.read("predictions", where="record_id = 'rec000'")["value"][
        0
    ].as_py() == pytest.approx(120, abs=0.01)
    assert study.export("risk", tmp_path / "risk.onnx").rows_checked > 100

    given = {"age": 70, "sex": "M"}
    (row,) = featurestore.predict("risk", archive / "rec000", study, labels=given).to_pylist()
    assert row["value"] == pytest.approx(70, abs=0.01)

    (tmp_path / "new.csv").write_text("file,sex,age\nrec000,M,33\nrec001,F,44\nrec002,female,55")
    with pytest.warns(
        FeatureStoreWarning, match=r"1 recording \(rec002\): The sex is missing.*F, M"
    ):
        rows = featurestore.predict(
            "risk", archive / "rec00[012].hea", study, labels=tmp_path / "new.csv"
        )
    assert rows["value"].to_pylist()[:2] == pytest.approx([33, 144], abs=0.01)

    for labels, message in [
        (None, "also reads age, sex of the labels; give a file"),
        ({"age": 70}, "also reads sex, which labels lacks"),
        ({"age": "old", "sex": "M"}, "age is 'old'; risk@1 knows a number"),
        ({"age": 70, "sex": "male"}, "knows F, M"),
    ]:
        with pytest.raises(FeatureStoreError, match=message):
            featurestore.predict("risk", archive / "rec000", study, labels=labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "hrv,labels.label"}, "would leak the target"),
        ({"features": "labels.age", "target": "age", "regression": True}, "would leak the target"),
        ({"features": "labels"}, "Name each column"),
        ({"features": "labels.agee"}, "did you mean 'age'"),
    ],
)
def test_an_input_that_cannot_be_meant_is_refused(studied, options, message):
    with pytest.raises(FeatureStoreError, match=message):
        featurestore.train("m", studied, **options)
