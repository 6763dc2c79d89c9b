import logging


def test_a_label_column_keeps_a_name_that_a_newer_built_in_column_has(site, caplog):
    site.record("a")
    site.extract(features="hrv,nn")
    with caplog.at_level(logging.INFO, "featurestore"):
        site.store.label(site.file("l.csv", "id,reason,nn_sdnn_ms,rmssd_ms\na,syncope,1,2\n"))
    query = "select reason, segments_reason, nn_sdnn_ms, labels_rmssd_ms from features"
    assert site.rows(query) == [("syncope", None, 1, 2)]
    assert "the built-in segments.reason is segments_reason there" in caplog.text


def test_the_view_has_a_row_a_segment_whatever_else_the_store_holds(site):
    site.record("a", duration_s=150, heart_rate_bpm=35)
    site.extract(features="beats,episodes,summary")
    assert site.ids("episodes")
    assert len(site.store.read("features")) == 5
