# Workers on LSF. This file has not been run on a real queue:
# read the job that `llsg job-script deploy/lsf.yaml` prints before you rely on it.
system: lsf
workers: 32             # in all: four jobs of eight
cores: 8                # per job, with a worker on each
memory: 32GB            # per job
walltime: "01:00"       # hours and minutes; jobs retire before it, and are replaced
# queue: normal
# project: my-project
# lsf-units: mb         # the unit of memory limits; by default, read from lsf.conf
# interface: ib0        # the network between nodes; by default, that of this host's name
# job-script-prologue: ["module load python"]
