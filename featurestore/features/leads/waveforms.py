"""`lead_waveforms`: every lead as the thesis prepares one for its networks."""

from typing import Any

from featurestore._jit.arrays import Singles
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.segment import Segment
from featurestore.features.waveform import WAVEFORM, prepare_waveform


def prepare_leads(segment: Segment, **parameters: Any) -> dict[str, list[Singles | None]]:
    """Return each lead's waveform in its recorded polarity; None for a flat lead."""
    rows: list[Singles | None] = []
    for samples in segment.leads.values():
        lead = Segment(samples, segment.fs_hz)
        lead.inverted = False
        rows.append(prepare_waveform(lead, **parameters)["samples"] if lead.usable_s else None)
    return {"samples": rows}


LEAD_WAVEFORMS = FeatureSet(
    name="lead_waveforms",
    version=1,
    since="0.2.0",
    description=(
        "The input of the networks on several leads: each lead as `waveform` has one, but in its "
        "recorded polarity. It needs `--leads`."
    ),
    grain="lead",
    function=prepare_leads,
    needs_signal=False,
    columns=WAVEFORM.columns,
    parameters=WAVEFORM.parameters,
)
