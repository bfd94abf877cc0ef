# Workers on an HTCondor pool with a shared file system. This file has not been run on a real
# pool: read the job that `llsg job-script deploy/htcondor.yaml` prints before you rely on it.
system: htcondor
workers: 32
cores: 1                # per job, with a worker on each
memory: 4GB             # per job
disk: 2GB               # per job
lifetime: 50m           # there is no walltime: keep this ten minutes under the pool's limit
job-extra-directives:
  should_transfer_files: "NO"
  # accounting_group: my-group
# interface: eth0       # the network between nodes; by default, that of this host's name
