"""A private Slurm for tests that submit real jobs."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[1] / "deploy"


class Slurm:
    """The queue that ``SLURM_CONF`` points at while the `slurm` fixture is in use."""

    cluster_file = DEPLOY / "local-slurm.yaml"

    def jobs(self, states: str = "PENDING,RUNNING,COMPLETING") -> list[str]:
        """Return the ids of the jobs in the queue."""
        command = ["squeue", "--noheader", "--format=%i", f"--states={states}"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    def cancel(self, *ids: str) -> None:
        subprocess.run(["scancel", *ids], check=True)


@pytest.fixture(scope="session")
def slurm_configuration() -> Iterator[str]:
    """The configuration file of a Slurm that runs until the tests end."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    if not all(
        shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "munged", "sbatch")
    ):
        pytest.skip("needs Slurm: apt install slurmctld slurmd slurm-client munge")
    # The command ends when its input does, so Slurm stops even if pytest is killed.
    script = [sys.executable, str(DEPLOY / "local-slurm")]
    command = [*script, "run", "sh", "-c", 'echo "$SLURM_CONF"; cat']
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as held:
        assert held.stdout
        configuration = held.stdout.readline().strip()
        assert configuration, "deploy/local-slurm did not start"
        yield configuration


@pytest.fixture
def slurm(slurm_configuration: str, monkeypatch: pytest.MonkeyPatch) -> Iterator[Slurm]:
    """A `Slurm` whose queue is emptied after the test."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", slurm_configuration)
    queue = Slurm()
    yield queue
    if left := queue.jobs():
        queue.cancel(*left)
