# Workers on Slurm. `llsg job-script deploy/slurm.yaml` prints the job that this submits.
# Keys that are left out come from your jobqueue.yaml, if you have one.
system: slurm
workers: 32             # in all: four jobs of eight
cores: 8                # per job, with a worker on each
memory: 32GB            # per job
walltime: "01:00:00"    # jobs retire before it, and are replaced
# queue: normal         # the partition
# account: my-project
# interface: ib0        # the network between nodes; by default, that of this host's name
# job-extra-directives: ["--qos=normal"]
# job-script-prologue: ["module load python"]
