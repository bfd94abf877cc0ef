"""HTML pages. Each opens from disk, with no server and no network."""

import base64
import functools
import html
import math
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import jinja2
from astropy.table import Table

from llsg_dask._version import __version__
from llsg_dask.report import _figures

_LISTED_PROBABILITY = 0.05


def data_url(png: bytes) -> str:
    """Return a PNG as the source of an image."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _number(value: float | None, form: str = ".3g") -> str:
    return "–" if value is None or math.isnan(value) else format(value, form).replace("inf", "∞")


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.filters |= {"number": _number, "url": quote}
    templates.globals["version"] = __version__
    return templates


def render(name: str, **values: Any) -> str:
    """Fill a template; every value is escaped."""
    return _templates().get_template(f"{name}.html").render(values)


def embedded(page: str) -> str:
    """Return a whole page as a frame in a notebook, which keeps their styles apart."""
    style = "width:100%;height:720px;border:0;background:white"
    return f'<iframe srcdoc="{html.escape(page)}" style="{style}"></iframe>'


def _roc_pictures(statistics: dict[str, Any] | None) -> dict[str, str]:
    if not statistics or not statistics["overall"]:
        return {}
    figures = {"overall": _figures.roc_figure, "separations": _figures.separations_figure}
    return {name: data_url(_figures.png(draw, statistics)) for name, draw in figures.items()}


def roc_page(summary: dict[str, Any]) -> str:
    """Return the page of a ROC campaign."""
    return render("roc", summary=summary, pictures=_roc_pictures(summary))


def limits_page(summary: dict[str, Any], limits: Table, thresholds: Table) -> str:
    """Return the page of a campaign of limits."""
    picture = _figures.png(_figures.limits_figure, summary["target"], limits, thresholds)
    return render("limits", summary=summary, limits=limits, picture=data_url(picture))


def survey_page(
    title: str, summary: dict[str, Any], entries: Sequence[Any], found: Sequence[Any]
) -> str:
    """Return the page of a survey: each result's strongest candidate, and all that are likely."""
    listed = [f for f in found if f.first or f.candidate.false_alarm_prob < _LISTED_PROBABILITY]
    pictures = _roc_pictures(summary["roc"])
    return render(
        "survey", title=title, summary=summary, entries=entries, found=listed, pictures=pictures
    )
