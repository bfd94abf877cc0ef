# Workers on PBS Pro, OpenPBS or Torque. This file has not been run on a real queue:
# read the job that `llsg job-script deploy/pbs.yaml` prints before you rely on it.
system: pbs
workers: 32             # in all: four jobs of eight
cores: 8                # per job, with a worker on each
memory: 32GB            # per job
walltime: "01:00:00"    # jobs retire before it, and are replaced
# queue: workq
# account: my-project
# resource-spec: nodes=1:ppn=8,mem=32gb   # for Torque; the default suits PBS Pro
# interface: ib0        # the network between nodes; by default, that of this host's name
# job-script-prologue: ["module load python"]
