import json

import pytest

from featurestore.errors import StoreError
from featurestore.models.version import ModelVersion


@pytest.mark.parametrize("path", [(), ("lineage",), ("lineage", "options"), ("holdout",)])
def test_a_description_from_a_newer_release_says_to_upgrade(trained, path):
    (version,) = trained.models("base@1")
    part = stored = json.loads(json.dumps(version.to_json()))
    assert ModelVersion.from_json(stored) == version
    for key in path:
        part = part[key]
    part["warp_factor"] = 9
    with pytest.raises(StoreError, match="with warp_factor; upgrade featurestore"):
        ModelVersion.from_json(stored)
