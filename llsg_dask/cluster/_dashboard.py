"""The campaign's page in the Dask dashboard.

The client stores its latest snapshot in the scheduler's metadata, and the page polls for it.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from tornado import web

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

_PAGE = "llsg"


@dataclass
class _Feed:
    has_page: bool | None = None  # None until the scheduler has answered
    sending: bool = False
    unsent: str | None = None


_feeds: "WeakKeyDictionary[Client, _Feed]" = WeakKeyDictionary()


def publish(client: "Client", snapshot: Mapping[str, Any]) -> None:
    """Show ``snapshot`` on the page, if there can be one. This neither waits nor raises."""
    try:
        feed = _feeds.setdefault(client, _Feed())
        if feed.has_page is not False and client.status == "running" and client.loop:
            # JSON has no NaN or infinity, and browsers refuse Python's spelling of them.
            plain = json.loads(json.dumps(dict(snapshot)), parse_constant=lambda name: None)
            client.loop.add_callback(_send, client, feed, json.dumps(plain))
    except Exception:
        log.debug("The snapshot was not published", exc_info=True)


async def _send(client: Any, feed: _Feed, text: str) -> None:
    """Send the newest snapshot, with one message in flight however slow the scheduler is."""
    feed.unsent = text
    if feed.sending:
        return
    feed.sending = True
    try:
        if feed.has_page is None:
            await client.run_on_scheduler(_add_page)
            feed.has_page = True
        while feed.unsent:
            text, feed.unsent = feed.unsent, None
            await client.scheduler.set_metadata(keys=[_PAGE], value=text)
    except Exception:
        log.debug("The scheduler does not take snapshots", exc_info=True)
        if feed.has_page is None:
            feed.has_page = False
    finally:
        feed.sending = False


class _Page(web.RequestHandler):
    def get(self) -> None:
        self.write(files(__package__).joinpath("_page.html").read_bytes())


class _Snapshot(web.RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        snapshot = json.loads(self.scheduler.get_metadata([_PAGE], default="null"))
        self.set_header("Cache-Control", "no-store")
        self.write({"campaign": snapshot, "workers": len(self.scheduler.workers)})


def _add_page(dask_scheduler: Any) -> None:
    application = dask_scheduler.http_application
    if _PAGE in application.settings:
        return
    application.settings[_PAGE] = True
    application.add_handlers(
        ".*",
        [(f"/{_PAGE}", _Page), (rf"/{_PAGE}\.json", _Snapshot, {"scheduler": dask_scheduler})],
    )
    if application.applications:
        _add_to_menu(dask_scheduler)


def _add_to_menu(scheduler: Any) -> None:
    from distributed.dashboard.scheduler import template_variables

    # The variables are memoized, so this is the list that every page's menu is drawn from.
    template_variables(scheduler)["pages"].insert(0, _PAGE)


class _BokehOnDemand:
    """Stands in for Dask's own pages until one is asked for, as Bokeh takes seconds to load."""

    def __init__(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def find_handler(self, request: Any, **kwargs: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        application = self.scheduler.http_application
        application.applications = []
        connect(application, self.scheduler.http_server, self.scheduler, prefix="/")
        _add_to_menu(self.scheduler)
        return application.find_handler(request, **kwargs)


def prepare_dashboard(scheduler: Any) -> None:
    """Give our page, and Dask's, to a scheduler that was started without a dashboard."""
    _add_page(scheduler)
    scheduler.http_application.add_application(_BokehOnDemand(scheduler))
