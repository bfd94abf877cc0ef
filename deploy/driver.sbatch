#!/usr/bin/env bash
# Runs a survey's driver as a Slurm job, for sites that allow no long process on a login node:
#
#     sbatch deploy/driver.sbatch MANIFEST DIR deploy/slurm.yaml [OPTION...]
#
# Submit it from an environment with `llsg` on the PATH. The driver submits the workers' jobs, so
# its own time must cover the whole survey. If it runs out, submit again to resume.
#SBATCH --job-name=llsg-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=24:00:00
#SBATCH --output=llsg-driver-%j.log
# Two minutes before the end, the driver is told to cancel its workers.
#SBATCH --signal=B:TERM@120

set -euo pipefail

if (($# < 3)); then
    echo "usage: sbatch driver.sbatch MANIFEST DIR CLUSTER.yaml [OPTION...]" >&2
    exit 2
fi

# The workers' jobs would inherit these, and they describe this job.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK

# With exec, Slurm's signals reach the driver and not this shell.
exec llsg survey "$1" -o "$2" --cluster "$3" "${@:4}"
