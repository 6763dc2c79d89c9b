#!/usr/bin/env bash
# Extracts from and to a bucket with the driver, the scheduler, two workers and the S3 server (moto)
# each on a host of its own, kills one worker midway, and compares the rows with a local run's.
#
#   apt-get install iproute2
#   benchmarks/cluster_hosts.sh SOURCE
#
# It needs root, and a `python` with the development tools. The hosts are network namespaces that
# reach only each other. They are given no path to the recordings or the store but the bucket.
set -euo pipefail

source=$(realpath "$1")
project=$(realpath "$(dirname "$0")/..")
folder=$(mktemp -d)
prefix=featurestore-$$
hosts=(s3 scheduler one two driver)
on() { ip netns exec "$prefix-$1" "${@:2}"; }
end() { ip netns pids "$prefix-$1" | xargs --no-run-if-empty kill -KILL; }
finish() {
  for host in "${hosts[@]}" switch; do
    end "$host" && ip netns delete "$prefix-$host"
  done
  rm -rf "$folder"
}
trap finish EXIT
until_true() {
  for _ in {1..1200}; do
    "$@" 2>/dev/null && return
    sleep 0.25
  done
  tail -n 20 ./*.log
  return 1
}

# 192.0.2.1 is the first host, and so on.
ip netns add "$prefix-switch"
on switch ip link add name lan up type bridge
for number in "${!hosts[@]}"; do
  host=${hosts[number]}
  ip netns add "$prefix-$host"
  on switch ip link add name "to-$host" type veth peer name eth0 netns "$prefix-$host"
  on switch ip link set "to-$host" master lan up
  on "$host" ip address add "192.0.2.$((number + 1))/24" dev eth0
  on "$host" ip link set eth0 up
  on "$host" ip link set lo up
done

cd "$folder"
unset "${!AWS_@}"
export AWS_ENDPOINT_URL=http://192.0.2.1:5000 AWS_REGION=us-east-1 AWS_EC2_METADATA_DISABLED=true
export AWS_ACCESS_KEY_ID=dummy AWS_SECRET_ACCESS_KEY=dummy no_proxy='*' NO_PROXY='*'
export PYTHONPATH=$project
# A slow set, so that the run lasts and its partitions are handed back and spread.
cat >slow.py <<'PYTHON'
import os
import time

from featurestore import feature_set


@feature_set(columns=["length_s"])
def slow(segment):
    if host := os.environ.get("WORKER_HOST"):
        with open(f"{host}.computed", "a") as log:
            print(file=log)
        time.sleep(0.1)
    return {"length_s": segment.duration_s}
PYTHON
options=(--dataset ward --features hrv,beats,slow --module slow.py)

on s3 python -m moto.server --host 192.0.2.1 --port 5000 >s3.log 2>&1 &
quiet=(--no-dashboard --dashboard-address 127.0.0.1:0)
on scheduler python -m dask scheduler --host 192.0.2.2 "${quiet[@]}" >scheduler.log 2>&1 &
for host in one two; do
  on "$host" env WORKER_HOST=$host python -m dask worker tcp://192.0.2.2:8786 --interface eth0 \
    --name $host --nthreads 1 --local-directory "$folder" "${quiet[@]}" >$host.log 2>&1 &
done
disown -a
until_true grep -q "Running on" s3.log
on driver python -c 'import sys, s3fs
bucket = s3fs.S3FileSystem()
bucket.mkdir("archive")
bucket.put(sys.argv[1], "archive/ward", recursive=True)' "$source"
until_true grep -q "Registered to" one.log
until_true grep -q "Registered to" two.log

on driver timeout 1200 python -m featurestore extract s3://archive/ward --store s3://archive/store \
  --scheduler tcp://192.0.2.2:8786 --publish-every-s 5 "${options[@]}" &
driver=$!
until_true bash -c '(($(wc -l <one.computed) >= 10))'
kill -0 $driver
end one
wait $driver
echo "Segments computed: $(wc -l <one.computed) before the kill, $(wc -l <two.computed) by the other worker."

python -m featurestore extract "$source" --store local --workers 0 --quiet "${options[@]}"
on driver python -m benchmarks.cluster_rows s3://archive/store local
