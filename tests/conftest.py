"""Fixtures shared by all tests."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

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


@pytest.fixture(scope="session")
def real_data():
    """The folder of real observations, which holds betapic/ and layouts/."""
    folder = os.environ.get("LLSG_TEST_DATA")
    if not folder:
        pytest.skip("needs real observations: set LLSG_TEST_DATA (see docs/architecture.md)")
    return Path(folder).resolve()
