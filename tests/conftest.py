"""Fixtures shared by all tests."""

import os
import time
from pathlib import Path

import pytest
from browser import page  # noqa: F401
from hypothesis import settings
from slurm import slurm, slurm_configuration  # noqa: F401

import llsg_dask as llsg
from llsg_dask.cli._main import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI provides everything, so there a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("LLSG_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, but LLSG_NO_SKIPS is set: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def any_dashboard_port():
    """Parallel tests would race for the default port, and Dask leaks a socket when it loses."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("llsg_dask.cluster._scheduler._DASHBOARD", "127.0.0.1:0")
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real observations, which holds betapic/ and layouts/."""
    folder = os.environ.get("LLSG_TEST_DATA")
    if not folder:
        pytest.skip("needs real observations: set LLSG_TEST_DATA (see docs/architecture.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def betapic(real_data):
    """Beta Pictoris, in memory."""
    folder = real_data / "betapic"
    files = {name: folder / f"{name}.fits" for name in ("angles", "psf")}
    known = {"fwhm": 4.8, "pixel_scale": 27.19, "star_flux": 764939.6}
    return llsg.open_target(folder / "cube.fits", **files, **known)


@pytest.fixture(scope="session")
def sky(tmp_path_factory):
    """A folder of three small simulated stores with a planet each. Tests must not change it."""
    folder = tmp_path_factory.mktemp("simulated") / "sky"
    llsg.simulate_survey(folder, targets=3, frames=30, size=61, seed=3)
    return folder


@pytest.fixture(scope="session")
def empty(tmp_path_factory):
    """A small simulated store without a planet."""
    target = llsg.simulate_target(frames=30, size=61, planets=0, seed=1).target
    return target.save(tmp_path_factory.mktemp("empty") / "empty.zarr")


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit status, output and errors."""

    def call(*arguments):
        return run([str(argument) for argument in arguments]), *capsys.readouterr()

    return call


@pytest.fixture
def eventually():
    """Wait until a function returns something true, and return that."""

    def wait(condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.1)
        return result

    return wait
