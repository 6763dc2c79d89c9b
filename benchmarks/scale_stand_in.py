"""An extraction whose workers list and report any number of recordings, without a file to read.

    python -m benchmarks.scale_stand_in COUNT STORE [SCHEDULER]

All that the driver does is real: it gets the same references, partitions and descriptions of files,
and commits them. So are the plan and the table `records`. It prints its own cost as JSON.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc

import featurestore
from benchmarks.commands import peak_mb
from featurestore.datasets.records import to_json
from featurestore.datasets.schema import RECORDS, RECORDS_SCHEMA
from featurestore.execution import publishing
from featurestore.execution.heartbeat import Heartbeat
from featurestore.extraction import discover, run
from featurestore.extraction.counts import RunCounts
from featurestore.extraction.inventory import INVENTORY_SCHEMA
from featurestore.extraction.mapping import Done, Partition
from featurestore.extraction.task import ExtractionTask, PartitionResult
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.readers.listing import ListingCounts
from featurestore.store.format.schemas import conformed

# A record of CinC 2017: two files, of this size together.
FILES_A_RECORDING, SIZE_BYTES = 2, 19_600
# Two cores finish about so many partitions between two versions. More cores publish larger ones.
PARTITIONS_A_VERSION = 70


def listing_of(count: int) -> type[discover.ListTask]:
    """Return a task that finds so many recordings, in parts of the usual size."""
    step = discover.FILES_A_PART // FILES_A_RECORDING

    class StandIn(discover.ListTask):
        def __call__(self, partition: Any, _heartbeat: Heartbeat) -> discover.Inventory:
            found = discover.Inventory(ListingCounts(self.source))
            if partition is None:
                found.rest = [self.spill.put(first) for first in range(0, count, step)]
                return found
            first = partition.load()
            numbers = pa.arange(10**9 + first, 10**9 + min(first + step, count))
            ids = numbers.cast(pa.string())
            noise = np.random.default_rng(first).integers(10**15, 10**16, len(ids))
            digests = pa.array(noise).cast(pa.string())
            columns = [ids, ids, digests, pa.repeat(SIZE_BYTES, len(ids))]
            rows = self.spill.put(pa.table(columns, schema=INVENTORY_SCHEMA))
            found.counts.found = len(ids)
            found.runs = [discover.Run(ids[0].as_py(), ids[-1].as_py(), len(ids), rows)]
            return found

    return StandIn


class Reporting(ExtractionTask):
    """Writes each recording's row of `records`, and a file of one row for every other table."""

    def __call__(self, partition: Partition, _heartbeat: Heartbeat) -> Done[PartitionResult]:
        """Return what a worker would."""
        work = partition.load()
        same = {
            "dataset": self.dataset.name,
            "status": "ok",
            "set_versions": to_json(self.revisions),
        }
        rows = pa.table(
            {
                **{name: pa.repeat(value, len(work)) for name, value in same.items()},
                **dict.fromkeys(["record_id", "source"], work["record_id"]),
                "fingerprint": work["fingerprint"],
                "signal_hash": pc.utf8_reverse(work["fingerprint"]),
            }
        )
        files = [self.writer.write(RECORDS, conformed(rows, RECORDS_SCHEMA))]
        for each in (SEGMENTS, *self.sets):
            files.append(self.writer.write(each.name, conformed(rows[:1], each.schema)))
        counts = RunCounts(attempted=len(work), extracted=len(work))
        return Done(PartitionResult(counts, files, None), len(work))


def main() -> None:
    """Extract, and print the driver's CPU time and peak memory."""
    count, store, *scheduler = sys.argv[1:]
    where = {"scheduler": scheduler[0]} if scheduler else {"workers": 2}
    with (
        tempfile.TemporaryDirectory() as source,
        mock.patch.multiple(
            run,
            ListTask=listing_of(int(count)),
            ExtractionTask=Reporting,
            MOST_STORED_FILES_IN_DRIVER=0,
        ),
        mock.patch.object(publishing, "MOST_WAITING_RESULTS", PARTITIONS_A_VERSION),
    ):
        Path(source, "any").touch()
        result = featurestore.extract(source, store, **where)
    if result.extracted != int(count):
        sys.exit(f"Extracted {result.extracted}.")
    cost = {"cpu_s": time.process_time(), "peak_mb": peak_mb(psutil.Process())}
    print(json.dumps(cost | {"versions": result.version}))


if __name__ == "__main__":
    main()
