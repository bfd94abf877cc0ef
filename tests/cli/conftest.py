"""Long commands in processes of their own, and what they give when left alone."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

import llsg_dask as llsg
from llsg_dask.cli._main import run


class Campaign(NamedTuple):
    arguments: list[str]
    tables: dict[str, bytes]

    def matches(self, folder):
        return all((folder / name).read_bytes() == table for name, table in self.tables.items())


def undisturbed(folder, names, *arguments):
    arguments = [str(argument) for argument in arguments]
    assert run([*arguments, "-o", str(folder), "--cluster", "none"]) == 0
    return Campaign(arguments, {name: (folder / name).read_bytes() for name in names})


@pytest.fixture(scope="session")
def roc(empty, tmp_path_factory):
    arguments = "roc", empty.path, "--rank", 4, "--separations", "2,4", "--realizations", 500
    return undisturbed(tmp_path_factory.mktemp("roc"), ["trials.ecsv"], *arguments)


@pytest.fixture(scope="session")
def survey(sky, tmp_path_factory):
    manifest = tmp_path_factory.mktemp("manifest") / "many.csv"
    manifest.write_text(
        "name,cube\n" + "".join(f"t{i},{sky}/sim-00{i % 3}.zarr\n" for i in range(40))
    )
    names = ["targets.ecsv", "candidates.ecsv"]
    return undisturbed(tmp_path_factory.mktemp("survey"), names, "survey", manifest)


class Run:
    """A command that writes into ``folder``."""

    def __init__(self, arguments, folder):
        self.folder, self._log = folder, folder.with_suffix(".log")
        program = Path(sys.executable).with_name("llsg")
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [program, *arguments, "-o", folder, "--dashboard", "127.0.0.1:0"],
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    @property
    def log(self):
        return self._log.read_text()

    def done(self):
        """Return the units that are done so far; the command must still be running."""
        assert self.process.poll() is None, self.log
        return llsg.status(self.folder).done if (self.folder / "progress.json").exists() else 0

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def wait(self, seconds=180):
        return self.process.wait(seconds)


@pytest.fixture
def start(tmp_path):
    """Start a campaign, always into the same folder."""
    runs = []

    def begin(campaign, *options):
        runs.append(Run([*campaign.arguments, *map(str, options)], tmp_path / "out"))
        return runs[-1]

    # A shell starts background commands with SIGINT ignored, and children inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield begin
    signal.signal(signal.SIGINT, previous)
    for started in runs:
        if started.process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(started.process.pid, signal.SIGKILL)
        started.wait()
