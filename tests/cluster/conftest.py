"""Fixtures for the tests of clusters."""

import os
import signal
import subprocess
import sys

import pytest
import yaml

DRIVER = """
import sys, time
from llsg_dask.cluster._connect import connect

if __name__ == "__main__":
    try:
        with connect(sys.argv[1], workers=2, directory=sys.argv[2]) as client:
            client.wait_for_workers(2)
            tasks = client.map(time.sleep, [300, 301])
            time.sleep(0.3)
            print("busy", flush=True)
            client.gather(tasks)
    except KeyboardInterrupt:
        sys.exit(130)
"""


@pytest.fixture
def cluster_file(tmp_path):
    """Write a cluster file: one small Slurm job on loopback, with some keys changed."""

    def write(**changes):
        values = {"system": "slurm", "cores": 1, "memory": "2GB", "host": "127.0.0.1"} | changes
        path = tmp_path / "cluster.yaml"
        path.write_text(yaml.safe_dump(values))
        return path

    return write


@pytest.fixture
def busy_driver(tmp_path):
    """Start a program in its own process group, and return once its two workers are busy."""
    started = []

    def start(cluster):
        (tmp_path / "driver.py").write_text(DRIVER)
        process = subprocess.Popen(
            [sys.executable, tmp_path / "driver.py", cluster, tmp_path / "shared"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            env=os.environ | {"TMPDIR": str(tmp_path)},
        )
        started.append(process)
        assert process.stdout.readline() == "busy\n", process.stderr.read()
        return process

    # A shell starts background commands with SIGINT ignored, and children inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, previous)
    for process in started:
        with process:
            process.kill()
