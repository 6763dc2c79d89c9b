"""Extract on a Slurm cluster through dask-jobqueue. This has never been run on a real Slurm.

    pip install dask-jobqueue cryptography
    python slurm.py /shared/ecg /shared/store

Run it on a node that the compute nodes can reach, from an environment that they share. Source
and store must have the same path on every node, or be on s3://.
"""

import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import featurestore
from featurestore.cli.output.progress import progress_bar

JOBS = 8
CORES_A_JOB = 16
MEMORY_A_JOB = "32GB"

source, store = sys.argv[1:]

with (
    SLURMCluster(
        cores=CORES_A_JOB,
        memory=MEMORY_A_JOB,
        # One Dask worker a job is enough: each of its threads drives a process of its own.
        processes=1,
        walltime="04:00:00",
        # Keys for this run alone. Without TLS, anyone on the network could run code as you.
        security=True,
        shared_temp_directory=".",
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster,
    Client(cluster) as client,
    progress_bar("Extracting") as progress,
):
    cluster.scale(jobs=JOBS)
    # A queue may take hours. The other jobs join in as they start.
    client.wait_for_workers(1)
    result = featurestore.extract(source, store, client=client, progress=progress)

print(f"{result.extracted:,} extracted, {result.failed:,} failed; version {result.version}")
