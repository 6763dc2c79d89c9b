"""Options that several commands take, so that each is spelled and explained once.

The options that say how to read a label file, for `extract` and `label`.
"""

from typing import Annotated, Any

from typer import Option

READING = "Reading"
CLUSTER = "Cluster"
LABEL_FILE = "Label file"

StorePath = Annotated[
    str | None,
    Option(
        "--store",
        metavar="PATH",
        help="The store: a folder or an s3:// address. Default: FEATURESTORE_PATH, else ./store.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Dataset = Annotated[
    str | None,
    Option("--dataset", metavar="NAME", help="The dataset; not needed where only one fits."),
]
At = Annotated[
    str | None,
    Option("--at", metavar="VERSION|TAG|TIME", help="Read the store as it was then."),
]
Modules = Annotated[
    list[str] | None,
    Option("--module", metavar="MODULE|FILE.py", help="Load your own feature sets from here."),
]

Lead = Annotated[
    str | None,
    Option(
        "--lead",
        metavar="NAME",
        help="The channel to read. Default: II, else I, else the first ECG channel.",
        rich_help_panel=READING,
    ),
]
Leads = Annotated[
    str | None,
    Option(
        "--leads", metavar="all|I,II,V1", help="Read these leads together.", rich_help_panel=READING
    ),
]
Beats = Annotated[
    str | None,
    Option(
        "--beats",
        metavar="SUFFIX",
        help="Take the beats from the file with this suffix beside each recording: atr, beats.csv.",
        rich_help_panel=READING,
    ),
]
Fs = Annotated[
    float | None,
    Option(
        "--fs",
        metavar="HZ",
        help="Sampling rate of files that state none.",
        rich_help_panel=READING,
    ),
]
Unit = Annotated[
    str | None,
    Option(
        "--unit",
        metavar="V|mV|uV|ms|s",
        help="Unit of files that state none; ms or s for bare lists of RR intervals.",
        rich_help_panel=READING,
    ),
]
SegmentS = Annotated[
    float | None,
    Option(
        "--segment-s",
        metavar="SECONDS",
        help="Length of the segments into which long recordings are cut.",
        rich_help_panel=READING,
    ),
]
SplitAboveS = Annotated[
    float | None,
    Option(
        "--split-above-s",
        metavar="SECONDS",
        help="Cut only recordings that are longer than this. Default: 120.",
        rich_help_panel=READING,
    ),
]

Workers = Annotated[
    int | None,
    Option(
        "--workers",
        metavar="N",
        min=0,
        help="Processes of the local cluster; 0 works in this process. Default: one a core.",
        rich_help_panel=CLUSTER,
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler",
        metavar="ADDRESS|FILE",
        help="Use a running Dask cluster: its scheduler's address or scheduler file.",
        rich_help_panel=CLUSTER,
    ),
]
TimeoutS = Annotated[
    float,
    Option(
        "--timeout-s",
        metavar="SECONDS",
        help="Give up a recording that shows no progress for this long.",
        rich_help_panel=CLUSTER,
    ),
]
MemoryLimit = Annotated[
    str | None,
    Option(
        "--memory-limit",
        metavar="SIZE",
        help="Give up a recording whose process needs more, such as 4GB. Default: its share.",
        rich_help_panel=CLUSTER,
    ),
]
Dashboard = Annotated[
    bool,
    Option("--dashboard", help="Serve Dask's dashboard on 127.0.0.1.", rich_help_panel=CLUSTER),
]


def names(option: str | None) -> list[str] | None:
    """Return the names in an option like `--features a,b`, or None where it wasn't given."""
    if option is None:
        return None
    return [name.strip() for name in option.split(",") if name.strip()]


def _option(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, rich_help_panel=LABEL_FILE)


IdColumn = Annotated[str | None, _option("--id-column", "NAME", "Column of the recordings' ids.")]
LabelColumn = Annotated[str | None, _option("--label-column", "A,B", "Column(s) of the labels.")]
SubjectColumn = Annotated[str | None, _option("--subject-column", "NAME", "Column of subjects.")]
TimeColumn = Annotated[str | None, _option("--time-column", "NAME", "Column of recording times.")]
StartColumn = Annotated[str | None, _option("--start-column", "NAME", "Column of spans' starts.")]
EndColumn = Annotated[str | None, _option("--end-column", "NAME", "Column of spans' ends.")]
DateOrder = Annotated[str | None, _option("--date-order", "dmy|mdy", "How to read 03/04/2024.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "Code page, such as cp1251.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "Sheet of a workbook, if not the first.")]
SpanClock = Annotated[
    bool,
    Option(
        "--span-clock", help="Spans are times of day, not time elapsed.", rich_help_panel=LABEL_FILE
    ),
]
LabelMap = Annotated[
    str | None, _option("--label-map", "FILE", "Turn the codes in its first column into labels.")
]
MapTo = Annotated[str | None, _option("--map-to", "COLUMN", "The label map's column of labels.")]
