#!/usr/bin/env bash
# Run a sweep under a real one-node Slurm, requeue two of its jobs in mid-run, and check the answers.
#
#     sudo scripts/slurm_check.sh .venv/bin/python
#
# Needs root, Debian's slurm-wlm, munge and iproute2, and the `submitit` extra. Slurm's daemons listen on
# every address, so they run in a network namespace that has only loopback. They also get a process
# namespace of their own, and so end with this script.
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "${1:-python3}")")

if [ $$ != 1 ]; then
    exec unshare --net --pid --fork --kill-child --mount-proc bash "$0" "$python"
fi
if [ -n "$(ip -o address | grep -v ' lo ')" ]; then
    echo "This namespace has more than loopback; refusing to start Slurm." >&2
    exit 1
fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo # the resolver wants an address other than 127.0.0.1

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
mkdir state spool
echo "Working in $work"
host=$(hostname -s)
export SLURM_CONF=$work/slurm.conf OMP_NUM_THREADS=1
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MpiDefault=none
ReturnToService=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES State=UP
CONF

until_true() {
    for _ in $(seq 3000); do
        if "$@"; then return; fi
        sleep 0.1
    done
    echo "Gave up waiting for: $*" >&2
    exit 1
}
node_is_idle() { [ "$(sinfo -h -o %T 2>/dev/null)" = idle ]; }

mungekey --create --keyfile=munge.key
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munged.pid" \
    --log-file="$work/munged.log" --seed-file="$work/munged.seed"
slurmctld
slurmd
until_true node_is_idle

timeout 900 "$python" -m torchrcc -m problem.delta=0.05,0 seed=0,1 checkpoint_every=0 hydra.sweep.dir=sweep \
    hydra/launcher=slurm_gpu hydra.launcher.{gpus_per_node=null,mem_gb=null,cpus_per_task=1} &
sweep=$!

array() { squeue -h -o %F | head -n 1; }
# A signal goes to the step: for a whole job that requeues itself, scancel would send it a second time.
interrupt() {
    until_true test -e "sweep/$1/checkpoint.zip"
    "${@:3}" "$(array)_$1$2"
    echo "Job $1 was interrupted by: ${*:3}"
}
interrupt 0 "" scontrol requeue &      # SIGTERM, as an administrator's requeue sends
interrupt 1 .0 scancel --signal=USR2 & # as at pre-emption or the time limit: submitit requeues the job

# Slurm holds a requeued job back for a while; let it start at once.
while kill -0 $sweep 2>/dev/null; do
    for job in $(squeue -h -t PENDING -o '%i %r' | awk '$2 == "BeginTime" { print $1 }'); do
        scontrol update JobId="$job" StartTime=now || true
    done
    sleep 5
done
wait $sweep

"$python" - <<'PYTHON'
import json
from pathlib import Path

for job, expected in enumerate([21_755.79, 21_755.79, 17_375, 17_375]):
    result = json.loads(Path(f"sweep/{job}/result.json").read_text())
    resumed = "Resumed from" in Path(f"sweep/{job}/torchrcc.log").read_text()
    print(f"Job {job}: {result['status']}, {result['objective']:.2f} (expected {expected}), resumed: {resumed}")
    assert result["status"] == "solved" and abs(result["objective"] / expected - 1) < 2e-4
    assert resumed == (job < 2)
print("The Slurm check passed.")
PYTHON
