"""Tables whose rows belong to several recordings or leads, and must not be read as one signal."""

from collections.abc import Collection

from featurestore.readers.failures import RecordingError
from featurestore.readers.numbers import is_missing, parse_measure

# A column that numbers channels has no other numbers, and a signal has.
CHANNEL_NUMBERS = frozenset(range(17))


def check_one_recording(distinct_ids: Collection[object], n_rows: int, path: str) -> None:
    """Refuse rows that have several ids, unless those merely number the rows."""
    if 1 < len(_filled(distinct_ids)) <= n_rows / 2:
        raise RecordingError(
            f"{path} holds several recordings, by its column of ids; save each as a file of its "
            "own, or all as Parquet with a record_id that tells them apart."
        )


def check_one_lead(distinct_leads: Collection[object], path: str) -> None:
    """Refuse rows that name or number several leads."""
    leads = _filled(distinct_leads)
    numbers = (parse_measure(lead) for lead in leads)
    if len(leads) > 1 and all(number is None or number[0] in CHANNEL_NUMBERS for number in numbers):
        raise RecordingError(
            f"{path} has the samples of several leads in one column; give each lead a column."
        )


def _filled(values: Collection[object]) -> list[str]:
    return [text for text in map(str, values) if not is_missing(text)]
