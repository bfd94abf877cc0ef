"""Matplotlib figures of campaigns. Each function draws on the figure that `png` gives it."""

import io
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import Table

from llsg_dask._types import Float32
from llsg_dask.kernels._geometry import Field

_DRAWING = threading.Lock()  # Matplotlib's fonts and parsers are shared, and not thread-safe.
_COLUMNS = 4


def png(draw: Callable[..., None], *arguments: Any) -> bytes:
    """Return the PNG of ``draw(figure, *arguments)``."""
    # A second of start-up that only commands with figures should pay.
    from matplotlib.figure import Figure

    with _DRAWING:
        figure, content = Figure(figsize=(11, 4.6), layout="constrained"), io.BytesIO()
        draw(figure, *arguments)
        figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _curves(axes: Any, group: dict[str, Any], *, marks: bool) -> None:
    left = min(group["finest_fpr"], 0.1)
    for number, (label, method) in enumerate(group["methods"].items()):
        curve, colour = method["curve"], f"C{number}"
        axes.plot(curve["fpr"], curve["tpr"], color=colour, label=label)
        axes.fill_between(curve["fpr"], curve["low"], curve["high"], color=colour, alpha=0.15, lw=0)
        for snr, fpr, tpr in zip(*method["thresholds"].values(), strict=True):
            if fpr >= left and fpr < 0.95:
                axes.plot(fpr, tpr, "o", color=colour, ms=4)
                if marks:
                    offset = (4, -11) if number % 2 else (-9, 4)
                    axes.annotate(snr, (fpr, tpr), offset, textcoords="offset points", color=colour)
    axes.set(xscale="log", xlim=(max(left, 1e-3), 1), ylim=(0, 1.06))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(alpha=0.3)


def roc_figure(figure: Any, statistics: dict[str, Any]) -> None:
    """Draw the overall ROC curves, and the true-positive rate at S/N 5 against separation."""
    left, right = figure.subplots(1, 2)
    _curves(left, statistics["overall"], marks=True)
    left.set(xlabel="False-positive rate per aperture", ylabel="True-positive rate")
    left.set_title("All separations, with S/N thresholds marked")
    left.legend(loc="lower right")
    rings = statistics["separations"]
    for label in statistics["overall"]["methods"]:
        rates = [ring["methods"][label]["tpr_at_snr_5"] for ring in rings]
        value, low, high = (
            np.array([rate[key] for rate in rates]) for key in ("value", "low", "high")
        )
        errors = np.maximum([value - low, high - value], 0)
        right.errorbar([r["separation_fwhm"] for r in rings], value, errors, marker="o", capsize=3)
    right.set(xlabel="Separation (FWHM)", ylabel="True-positive rate", ylim=(0, 1.06))
    right.set_title("At S/N 5")
    right.grid(alpha=0.3)


def separations_figure(figure: Any, statistics: dict[str, Any]) -> None:
    """Draw the ROC curves at each separation."""
    rings = statistics["separations"]
    rows = math.ceil(len(rings) / _COLUMNS)
    figure.set_figheight(0.4 + 2.7 * rows)
    for number, ring in enumerate(rings, 1):
        axes = figure.add_subplot(rows, math.ceil(len(rings) / rows), number)
        _curves(axes, ring, marks=False)
        axes.set_title(
            f"{ring['separation_fwhm']:g} FWHM, {ring['independent_apertures']} apertures"
        )
    figure.supxlabel("False-positive rate per aperture", size="medium")
    figure.supylabel("True-positive rate", size="medium")


def limits_figure(figure: Any, target: dict[str, Any], limits: Table, thresholds: Table) -> None:
    """Draw the limits against separation, and the map of completeness."""
    curve, chart = figure.subplots(1, 2, sharex=True, sharey=True)
    unit, scale = target["star_flux"] or 1, target["pixel_scale"] or 1
    radii, fluxes = np.array(limits["separation_px"]), np.array(thresholds["flux"]) / unit
    shown = np.array([limits[name] for name in ("flux_50_low", "flux_50", "flux_95")]) / unit
    shown = shown[np.isfinite(shown) & (shown > 0)]
    bottom, top = (shown.min() / 2, shown.max() * 3) if shown.size else (1, 10)
    for level in (95, 50):
        bounds = np.array([limits[f"flux_{level}{end}"] for end in ("", "_low", "_high")]) / unit
        flux, low, high = np.where(np.isfinite(bounds[0]), np.clip(bounds, bottom, top), np.nan)
        errors = np.abs([flux - low, high - flux])
        curve.errorbar(radii * scale, flux, errors, marker="o", label=f"{level}% recovered")
    edges = np.geomspace(bottom, top, 81)
    rings = [fluxes[thresholds["separation_px"] == radius] for radius in radii]
    shares = np.array([(ring <= edges[:-1, None]).mean(axis=1) for ring in rings]).T
    sides = np.r_[radii[:1] - 1, (radii[1:] + radii[:-1]) / 2, radii[-1:] + 1]
    if radii.size:
        mesh = chart.pcolormesh(sides * scale, edges, shares, vmin=0, vmax=1)
        figure.colorbar(mesh, label="Share recovered")
    quantity = "Contrast" if target["star_flux"] else "Flux in one FWHM (cube's units)"
    curve.set(yscale="log", ylim=(bottom, top), ylabel=quantity, title="Limits, with 68% intervals")
    curve.legend(loc="lower left")
    curve.grid(alpha=0.3, which="both")
    chart.set_title("Completeness")
    for axes in (curve, chart):
        axes.set_xlabel(f"Separation ({'mas' if target['pixel_scale'] else 'px'})")


def sweep_figure(figure: Any, table: Table, title: str) -> None:
    """Draw a source's S/N, and the flux that is left of it, against the rank."""
    labels = {"peak_snr": "Peak S/N", "aperture_flux": "Flux in the frame (cube's units)"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot(table["rank"], table[name], "o-")
        axes.set(xlabel="Rank", ylabel=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
    figure.suptitle(title)


def fit_figure(
    figure: Any, before: Float32, after: Float32, field: Field, at: tuple[float, float]
) -> None:
    """Draw the surroundings of a companion before and after it is cancelled."""
    from matplotlib.patches import Circle

    (x, y), half = at, 2.5 * field.fwhm
    top = np.nanmax(np.abs(before[field.disc(x, y, field.fwhm)]))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, frame, title in zip(panels, (before, after), ("Before", "After"), strict=True):
        image = axes.imshow(frame, "RdBu_r", origin="lower", vmin=-top, vmax=top)
        axes.add_patch(Circle(at, field.fwhm, fill=False, ls=":"))
        axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half), xlabel="x (px)", title=title)
    panels[0].set_ylabel("y (px)")
    figure.colorbar(image, ax=panels, label="Final frame (cube's units)")
    figure.set_layout_engine("compressed")
