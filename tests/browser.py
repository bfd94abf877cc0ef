"""A real browser for tests of pages."""

import shutil
from collections.abc import Iterator
from typing import Any

import pytest

# Without these, Chromium calls home at every start.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def page() -> Iterator[Any]:
    """A Playwright page in headless Chromium. An uncaught script error fails the test."""
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright: install .[dev]")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs a browser: apt install chromium")
    # Not shared between tests: while Playwright is up, its event loop occupies the main thread.
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        tab = browser.new_page(viewport={"width": 1200, "height": 800})
        errors: list[Exception] = []
        tab.on("pageerror", lambda error: errors.append(error))
        api.expect.set_options(timeout=30_000)
        yield tab
        browser.close()
    assert not errors
