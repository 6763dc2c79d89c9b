"""Extract on a Slurm cluster that grows with the work, through dask-jobqueue.

    pip install ".[jobqueue]"
    python slurm.py /shared/ecg /shared/store --jobs 8 --cores 16 --memory 32GB

Run it on a node that the compute nodes can reach, from an environment that they share. Source
and store must have the same path on every node, or be on s3://. benchmarks/cluster_slurm.sh runs
it on a Slurm of one node.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import featurestore
from featurestore.cli.output.progress import progress_bar

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("source")
parser.add_argument("store")
parser.add_argument("--jobs", type=int, default=8, help="the most jobs at a time")
parser.add_argument("--cores", type=int, default=16, help="of each job")
parser.add_argument("--memory", default="32GB", help="of each job")
parser.add_argument("--interface", help="the network that the nodes share, such as ib0")
arguments = parser.parse_args()

with (
    SLURMCluster(
        cores=arguments.cores,
        memory=arguments.memory,
        interface=arguments.interface,
        # One Dask worker a job is enough: each of its threads supervises a process of its own.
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
    cluster.adapt(minimum_jobs=1, maximum_jobs=arguments.jobs)
    # A queue may take hours. The other jobs join in as they start.
    client.wait_for_workers(1)
    result = featurestore.extract(
        arguments.source, arguments.store, client=client, progress=progress
    )

print(f"{result.extracted:,} extracted, {result.failed:,} failed; version {result.version}")
