#!/usr/bin/env bash
# Runs jobs/clusters/slurm.py on a real Slurm of one node, and compares its rows with a local run's.
#
#   apt-get install slurmctld slurmd slurm-client munge iproute2
#   benchmarks/cluster_slurm.sh SOURCE
#
# It needs root, and a `python` with ".[jobqueue]" installed. Slurm runs from a temporary folder, in a
# network namespace that has only a loopback interface, and leaves this machine's own Slurm alone.
set -euo pipefail

source=$(realpath "$1")
project=$(realpath "$(dirname "$0")/..")
folder=$(mktemp -d)
namespace=featurestore-slurm-$$
inside() { ip netns exec "$namespace" "$@"; }
finish() {
  (($? == 0)) || tail -n 15 "$folder"/*.log "$folder"/slurm-*.out || true
  ip netns pids "$namespace" | xargs --no-run-if-empty kill -KILL
  ip netns delete "$namespace"
  rm -rf "$folder"
}
ip netns add "$namespace"
trap finish EXIT
inside ip link set lo up
# With no address but 127.0.0.1, the C library resolves no name for Slurm.
inside ip address add 192.0.2.1/32 dev lo

cd "$folder"
chmod 755 .
mkdir state spool
export SLURM_CONF=$folder/slurm.conf PYTHONPATH=$project
cat >slurm.conf <<CONF
ClusterName=featurestore
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc=$folder/jobs.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=node NodeAddr=127.0.0.1 NodeHostname=$(hostname -s) CPUs=2 RealMemory=8000
PartitionName=all Nodes=node Default=YES
CONF
# No plugin here uses cgroups, but slurmd looks for their version unless it is told one.
echo CgroupPlugin=cgroup/v1 >cgroup.conf
mungekey --create --keyfile munge.key
inside munged --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
  --pid-file "$folder/munge.pid" --log-file "$folder/munge.log" --seed-file "$folder/munge.seed"
inside slurmctld -L "$folder/slurmctld.log"
inside slurmd -N node -L "$folder/slurmd.log"
for _ in {1..60}; do
  [[ $(inside sinfo --noheader --format %t) == idle ]] && break
  sleep 1
done
inside sinfo --version

inside timeout 1200 python "$project/jobs/clusters/slurm.py" "$source" on-slurm \
  --jobs 2 --cores 1 --memory 3GB --interface lo
echo "Jobs that ran a worker: $(grep -l 'Registered to' slurm-*.out | wc -l)"
python -m featurestore extract "$source" --store local --workers 0 --quiet
python -m benchmarks.cluster_rows on-slurm local
