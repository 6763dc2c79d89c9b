"""The report and a recording's page, each one HTML file, and a short form for notebooks."""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup

from featurestore import __version__
from featurestore.datasets.settings import choose_dataset, load_datasets
from featurestore.errors import counted
from featurestore.models import registry
from featurestore.models.evaluation.display import METRIC_TITLES
from featurestore.store.io.export import check_output, output_file

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot


def write_report(
    snapshot: Snapshot,
    output: Path,
    *,
    datasets: list[str] | None = None,
    models: list[str] | None = None,
    show_ids: bool = False,
) -> None:
    """Write the report on the named datasets and models; by default, on all."""
    from featurestore.reports.datasets import dataset_section
    from featurestore.reports.models import model_section

    check_output(output)
    for name in models or ():
        registry.known_numbers(snapshot, name)
    chosen = [choose_dataset(snapshot, name).name for name in datasets or load_datasets(snapshot)]
    of_models = [model_section(snapshot, name) for name in models or registry.numbers(snapshot)]
    important = [feature for model in of_models for feature, _, _ in model.importances]
    page = _template("report.html").render(
        snapshot=snapshot,
        written_at=datetime.now(UTC),
        datasets=[dataset_section(snapshot, name, important) for name in chosen],
        models=of_models,
        show_ids=show_ids,
    )
    with output_file(output) as file:
        file.write(page.encode())


def write_record_page(
    snapshot: Snapshot | None, record: str, dataset: str | None, output: Path, show_ids: bool
) -> None:
    """Write the page of one stored recording, or of the one in a file."""
    from featurestore.reports.holter import length, record_section
    from featurestore.reports.plot_data import find_page_data

    check_output(output)
    page = _template("record.html").render(
        page=record_section(find_page_data(snapshot, record, dataset)),
        written_at=datetime.now(UTC),
        show_ids=show_ids,
        length=length,
    )
    with output_file(output) as file:
        file.write(page.encode())


def store_summary(snapshot: Snapshot) -> str:
    """Return a store's tables, datasets and models as a piece of HTML."""
    newest = {version.name: version for version in registry.versions(snapshot)}
    return _template("store.html").render(
        snapshot=snapshot,
        datasets=list(load_datasets(snapshot)),
        models=[registry.in_use(snapshot, name) or version for name, version in newest.items()],
    )


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("featurestore.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"product_version": __version__, "metric_titles": METRIC_TITLES}
    environment.filters |= {
        "breakable": lambda name: Markup("_<wbr>").join(name.split("_")),
        "counted": counted,
        "number": "{:,.0f}".format,
        "score": "{:.3f}".format,
        "percent": "{:.1%}".format,
        "time": "{:%Y-%m-%d %H:%M}".format,
    }
    return environment.get_template(name)
