"""WFDB records: a header and its signal files, or a header and the segments that it lists."""

import functools
import itertools
import posixpath
from collections.abc import Sequence

from featurestore.readers.channels import Channel, Contents, ReadRows, Samples, Signal, spliced
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.wfdb.header import (
    Header,
    SegmentSpec,
    SignalSpec,
    comment_facts,
    parse_header,
)
from featurestore.readers.formats.wfdb.signals import open_frames, open_signal
from featurestore.readers.sources.content import Content, RecordFiles
from featurestore.readers.units import millivolts_per

NO_FILE = "~"
# The format of a signal that wasn't recorded.
NULL_FORMAT = 0


def read(files: RecordFiles) -> Contents:
    """Return the record's signals, each at its own rate."""
    header = parse_header(files.main())
    if header.segments:
        return _read_segmented(files, header)
    channels = [
        Channel(
            spec.name,
            spec.unit,
            _rate_hz(header, spec),
            functools.partial(_open, files, header, index),
        )
        for index, spec in enumerate(header.signals)
        if _is_stored(spec)
    ]
    contents = _contents("WFDB", files, header, channels)
    return contents._replace(open_together=functools.partial(_open_together, files, header))


def companions(files: RecordFiles) -> list[str]:
    """Return the paths that a header names, with those that its segments' files usually have."""
    try:
        header = parse_header(files.main())
    except RecordingError:
        return []
    names = [spec.file_name for spec in header.signals]
    names += [segment.name + suffix for segment in header.segments for suffix in (".hea", ".dat")]
    folder = posixpath.dirname(header.path)
    paths = dict.fromkeys(posixpath.join(folder, _base_name(name)) for name in names)
    return [path for path in paths if path != header.path]


def _contents(
    format_name: str, files: RecordFiles, header: Header, channels: list[Channel]
) -> Contents:
    reason = None if header.frame_rate_hz else "WFDB's own tools would assume 250 Hz"
    facts = functools.partial(comment_facts, files.main())
    return Contents(
        format_name, channels, "the header", None, header.recorded_at, (), reason, facts
    )


def _is_stored(spec: SignalSpec) -> bool:
    return spec.file_name != NO_FILE and spec.format != NULL_FORMAT


def _rate_hz(header: Header, spec: SignalSpec) -> float | None:
    return header.frame_rate_hz * spec.samples_per_frame if header.frame_rate_hz else None


def _open(files: RecordFiles, header: Header, index: int) -> Samples:
    content = _named_file(files, header, header.signals[index].file_name)
    return open_signal(header, index, content)


def _open_together(files: RecordFiles, header: Header, indices: Sequence[int]) -> ReadRows | None:
    if not all(map(_is_stored, header.signals)):
        return None
    return open_frames(
        header, indices, _named_file(files, header, header.signals[indices[0]].file_name)
    )


def _named_file(files: RecordFiles, header: Header, name: str) -> Content:
    """Return a file that a header names: where it says, else beside it, else renamed with it."""
    folder = header.path[: header.path.rfind("/") + 1]
    if info := files.find(folder + name.replace("\\", "/")):
        return files.open(info)
    base_name = _base_name(name)
    stem, suffix = posixpath.splitext(base_name)
    paths = [folder + base_name] if base_name != name else []
    if stem == _base_name(header.record_name):
        paths.append(posixpath.splitext(header.path.removesuffix(".gz"))[0] + suffix)
    for path in paths:
        if info := files.find(path):
            return files.open(info)
    # A line that names no file may be anything, the patient's name included.
    missing = (paths[-1] if paths else folder + base_name) if suffix else "a signal file"
    raise RecordingError(
        f"{header.path} needs {missing}, which is missing or outside the source; "
        "copy it beside the header.",
        FailureCause.MISSING_FILE,
    )


def _base_name(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def _read_segmented(files: RecordFiles, header: Header) -> Contents:
    parts = [_segment_header(files, header, segment) for segment in header.segments]
    layout = next((part.signals for part in parts if part), [])
    channels = [
        Channel(
            spec.name,
            spec.unit,
            _rate_hz(header, spec),
            functools.partial(_open_segmented, files, header, parts, layout, index),
        )
        for index, spec in enumerate(layout)
    ]
    return _contents("WFDB, in segments", files, header, channels)


def _segment_header(files: RecordFiles, header: Header, segment: SegmentSpec) -> Header | None:
    if segment.name == NO_FILE:
        return None
    part = parse_header(_named_file(files, header, segment.name + ".hea"))
    if part.segments or part.frame_rate_hz not in (None, header.frame_rate_hz):
        raise RecordingError(
            f"{part.path} is a segment of {header.path}, but has another rate or segments of its "
            "own; mend one of the two."
        )
    return part._replace(n_frames=segment.n_frames)


def _open_segmented(
    files: RecordFiles,
    header: Header,
    parts: list[Header | None],
    layout: list[SignalSpec],
    position: int,
) -> Samples:
    wanted = layout[position]
    n_namesakes_before = sum(spec.name == wanted.name for spec in layout[:position])
    # A first segment of no length is a layout: the others hold some of its signals, by name.
    by_name = header.segments[0].n_frames == 0
    lengths = (segment.n_frames * wanted.samples_per_frame for segment in header.segments)
    *offsets, length = itertools.accumulate(lengths, initial=0)
    starts, pieces = [], []
    for offset, part in zip(offsets, parts, strict=True):
        if part is None or not part.n_frames:
            continue
        namesakes = [i for i, spec in enumerate(part.signals) if spec.name == wanted.name]
        index = next(iter(namesakes[n_namesakes_before:]), None if by_name else position)
        if index is not None and index < len(part.signals) and _is_stored(part.signals[index]):
            starts.append(offset)
            pieces.append(_in_unit_of(wanted, part, index, _open(files, part, index)))
    return spliced(starts, pieces, length)


def _in_unit_of(wanted: SignalSpec, part: Header, index: int, samples: Samples) -> Samples:
    spec = part.signals[index]
    if spec.samples_per_frame != wanted.samples_per_frame:
        raise RecordingError(
            f"{part.path} has {wanted.name} at another rate than the record's other segments; "
            "move it out, to be read as a record of its own."
        )
    scale, wanted_scale = millivolts_per(spec.unit or ""), millivolts_per(wanted.unit or "")
    if not scale or not wanted_scale or scale == wanted_scale:
        return samples

    def read(start: int, stop: int) -> Signal:
        return samples.read(start, stop) * (scale / wanted_scale)

    return Samples(samples.length, read)
