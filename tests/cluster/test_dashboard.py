"""The campaign's page, in a real browser."""

import asyncio
import json
import math
import threading
from urllib.request import urlopen

import pytest
from distributed import Client, LocalCluster

from llsg_dask.cluster._connect import connect
from llsg_dask.cluster._dashboard import publish

expect = pytest.importorskip("playwright.sync_api", reason="needs Playwright").expect

HOSTILE = '<script>document.title = "taken"</script><img src="x">'
COUNTS = {"title": "Survey", "unit": "targets", "done": 1, "failed": 0, "left": 9}


def root(client):
    return client.dashboard_link.removesuffix("status")


@pytest.fixture(scope="module")
def client():
    with connect(workers=1) as client:
        yield client


def test_the_page_is_in_the_menu_and_its_counts_rise(client, page):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(root(client))
    page.get_by_role("link", name="llsg").click()
    publish(client, COUNTS | {"rate": None, "eta": math.inf})
    expect(page.locator("#done")).to_have_text("1")
    expect(page.locator("#candidates")).to_be_hidden()
    publish(client, COUNTS | {"done": 5, "failed": 1, "left": 4, "rate": 0.05, "eta": 80.0})
    expect(page.locator("dd")).to_have_text(["5", "1", "4", "3.0 / min", "1 min 20 s"])
    expect(page.locator("#state")).to_have_text("1 worker")
    assert all(url.startswith((root(client), "data:")) for url in requests)


def test_names_stay_text_and_missing_numbers_are_left_out(client, page):
    numbers = {"separation_px": 12.34, "pa_deg": 90, "snr": math.inf, "false_alarm_prob": 2e-7}
    curve = {"fpr": [0, math.nan, 1], "tpr": [0.5, 0.7, 1]}
    candidates = [{"name": HOSTILE, **numbers}]
    publish(client, COUNTS | {"title": HOSTILE, "candidates": candidates, "roc": {HOSTILE: curve}})
    page.goto(f"{root(client)}llsg")
    expect(page.locator("h1")).to_have_text(HOSTILE)
    expect(page.locator("td")).to_have_text([HOSTILE, "12.3", "90.0", "–", "2.0e-7"])
    expect(page.locator("#legend")).to_have_text(HOSTILE)
    expect(page.locator("polyline")).to_have_attribute("points", "0,150 400,0")
    assert page.locator("main script, main img").count() == 0


def test_the_page_is_added_to_a_scheduler_of_the_users_own(eventually):
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster.scheduler_address) as client:
        asked, released = threading.Event(), threading.Event()
        run_function = cluster.scheduler.handlers["run_function"]

        async def held(comm, **message):
            asked.set()
            await asyncio.to_thread(released.wait, 60)
            return await run_function(comm, **message)

        # Snapshots that come while the page is being added must not be lost.
        cluster.scheduler.handlers["run_function"] = held
        for done in range(50):
            publish(client, COUNTS | {"done": done})
            assert asked.wait(60)
        released.set()
        eventually(lambda: '"done": 49' in client.get_metadata("llsg", ""))
        with urlopen(f"{root(client)}llsg.json") as response:
            assert json.load(response)["campaign"]["done"] == 49


def test_publishing_is_harmless_where_it_cannot_work():
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(blocked_handlers=["run_function"], **options) as cluster:
        with Client(cluster) as client:
            for snapshot in (COUNTS, {"title": object()}, COUNTS):
                publish(client, snapshot)
                assert client.get_metadata("llsg", None) is None
        publish(client, COUNTS)
