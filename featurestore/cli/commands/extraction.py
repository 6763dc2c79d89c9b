"""The command that adds recordings."""

import contextlib
from collections.abc import Iterator
from typing import Annotated

import typer
from typer import Argument, Option

from featurestore.api import extraction
from featurestore.cli import options
from featurestore.cli.options import CLUSTER, READING
from featurestore.cli.output.console import ExitStatus, Quiet, manner, note, print_json, say, warn
from featurestore.cli.output.progress import progress_bar
from featurestore.errors import counted
from featurestore.execution.options import DEFAULT_TIMEOUT_S
from featurestore.execution.publishing import DEFAULT_PUBLISH_EVERY_S
from featurestore.extraction.results import ExtractResult

FAILURES_SHOWN = 10
AGAIN = "Running again"

commands = typer.Typer()

Source = Annotated[str, Argument(help="A folder, a file or a glob, local or on s3://.")]
NewDataset = Annotated[
    str | None, Option("--dataset", metavar="NAME", help="Default: the source folder's name.")
]
Labels = Annotated[str | None, Option("--labels", metavar="FILE", help="A CSV or Excel file.")]
Features = Annotated[
    str | None,
    Option(
        "--features",
        metavar="A,B",
        help="Feature sets. Default: the usual ones, and any other that the dataset has.",
    ),
]
Define = Annotated[
    list[str] | None,
    Option("--define", metavar="NAME=SET:KEY=VALUE", help="Also compute a variant of a set."),
]
Group = Annotated[bool, Option("--group", help="Open a new store to your Unix group.")]
Annotations = Annotated[
    str | None,
    Option(
        "--annotations",
        metavar="SUFFIX",
        help="Import WFDB beat marks and rhythm spans, such as atr.",
        rich_help_panel=READING,
    ),
]
SubjectFrom = Annotated[
    str | None,
    Option(
        "--subject-from",
        metavar="PATTERN",
        help="Take the subject from the path: '{subject}/*'.",
        rich_help_panel=READING,
    ),
]
LabelFrom = Annotated[
    str | None,
    Option(
        "--label-from",
        metavar="PATTERN",
        help="Take the label from the path: '{label}/*'.",
        rich_help_panel=READING,
    ),
]
Spans = Annotated[
    str | None,
    Option(
        "--spans",
        metavar="FILE",
        help="A label file whose spans become the segments.",
        rich_help_panel=READING,
    ),
]
HeaderLabels = Annotated[
    bool,
    Option(
        "--header-labels",
        help="Take labels, age and sex from the files' headers.",
        rich_help_panel=READING,
    ),
]
SubjectFromHeader = Annotated[
    bool,
    Option(
        "--subject-from-header",
        help="Take the subject from the file's patient id.",
        rich_help_panel=READING,
    ),
]
Moved = Annotated[
    bool, Option("--moved", help="The dataset's files have moved to SOURCE.", rich_help_panel=AGAIN)
]
Prune = Annotated[
    bool, Option("--prune", help="Remove recordings whose files are gone.", rich_help_panel=AGAIN)
]
RetryFailed = Annotated[
    bool,
    Option("--retry-failed", help="Try those that once crashed or hung.", rich_help_panel=AGAIN),
]
DryRun = Annotated[
    bool, Option("--dry-run", help="Say what would be done, and why.", rich_help_panel=AGAIN)
]
PublishEveryS = Annotated[
    float,
    Option(
        "--publish-every-s",
        metavar="SECONDS",
        help="How often a long run commits what is finished.",
        rich_help_panel=CLUSTER,
    ),
]


@commands.command()
def extract(
    source: Source,
    store: options.StorePath = None,
    dataset: NewDataset = None,
    labels: Labels = None,
    features: Features = None,
    define: Define = None,
    modules: options.Modules = None,
    group: Group = False,
    as_json: options.Json = False,
    quiet: Quiet = False,
    lead: options.Lead = None,
    leads: options.Leads = None,
    beats: options.Beats = None,
    fs: options.Fs = None,
    unit: options.Unit = None,
    segment_s: options.SegmentS = None,
    split_above_s: options.SplitAboveS = None,
    spans: Spans = None,
    annotations: Annotations = None,
    header_labels: HeaderLabels = False,
    subject_from_header: SubjectFromHeader = False,
    subject_from: SubjectFrom = None,
    label_from: LabelFrom = None,
    dry_run: DryRun = False,
    moved: Moved = False,
    prune: Prune = False,
    retry_failed: RetryFailed = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    timeout_s: options.TimeoutS = DEFAULT_TIMEOUT_S,
    memory_limit: options.MemoryLimit = None,
    dashboard: options.Dashboard = False,
    publish_every_s: PublishEveryS = DEFAULT_PUBLISH_EVERY_S,
    id_column: options.IdColumn = None,
    label_column: options.LabelColumn = None,
    subject_column: options.SubjectColumn = None,
    time_column: options.TimeColumn = None,
    start_column: options.StartColumn = None,
    end_column: options.EndColumn = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    span_clock: options.SpanClock = False,
    label_map: options.LabelMap = None,
    map_to: options.MapTo = None,
) -> None:
    """Compute the features of recordings that are new or have changed, and store them."""
    keywords = dict(locals())
    del keywords["as_json"], keywords["quiet"]
    manner.quiet = quiet
    keywords |= {
        "features": options.names(features),
        "define": define or (),
        "modules": modules or (),
    }
    with _explaining_a_stop(), progress_bar("Extracting") as progress:
        result = extraction.extract(**keywords, progress=None if quiet else progress)
    _note_problems(result)
    if as_json:
        print_json(result)
    else:
        say(_describe_dry_run(result) if result.dry_run else _describe(result))
    if result.failed or result.failed_sets:
        raise typer.Exit(ExitStatus.SOME_FAILED)


@contextlib.contextmanager
def _explaining_a_stop() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        warn("Stopped. Run the same command to go on from the last version.")
        raise typer.Exit(ExitStatus.INTERRUPTED) from None


def _describe(result: ExtractResult) -> str:
    unusable = f" ({result.unusable:,} unusable)" if result.unusable else ""
    parts = [
        f"{result.extracted:,} extracted{unusable}",
        f"{result.skipped:,} skipped",
        f"{result.failed:,} failed",
    ]
    others = {"labelled": result.labelled, "pruned": result.pruned}
    parts += [f"{count:,} {what}" for what, count in others.items() if count]
    parts += [f"{name} failed on {count:,}" for name, count in result.failed_sets.items()]
    return f"{result.dataset}: {', '.join(parts)}. The store is at version {result.version}."


def _describe_dry_run(result: ExtractResult) -> str:
    lines = [
        f"{result.dataset}: would read {counted(result.extracted, 'recording')}, "
        f"skip {result.skipped:,} and prune {result.pruned:,}. Nothing was changed."
    ]
    lines += [f"{count:>10,}  {reason}" for reason, count in result.reasons.items()]
    return "\n".join(lines)


def _note_problems(result: ExtractResult) -> None:
    for failure in result.failures[:FAILURES_SHOWN]:
        if failure.feature_set:
            warn(f"Failed: {failure.feature_set} on {failure.record_id} raised {failure.error}.")
        else:
            warn(f"Failed: {failure.error}")
    if (more := result.failed + sum(result.failed_sets.values()) - FAILURES_SHOWN) > 0:
        columns = "error, set_errors" if result.failed_sets else "error"
        warn(f"And up to {more:,} more; see: select record_id, {columns} from records")
    if result.held:
        warn(
            f"Skipped {counted(result.held, 'recording')} that once crashed, hung or ran out of "
            "memory; --retry-failed tries again."
        )
    if result.unusable_reasons:
        reasons = ", ".join(f"{count:,} {name}" for name, count in result.unusable_reasons.items())
        note(f"Unusable segments: {reasons}; see segments.reason.")
    if result.duplicates:
        note(
            f"Found {counted(result.duplicates, 'duplicate')}: recordings with the samples of "
            "another. Every split keeps them on one side; records.signal_hash says which."
        )
    if result.gone > result.pruned:
        note(
            f"Kept the rows of {counted(result.gone, 'recording')} no longer in the source; "
            "--prune removes them."
        )
