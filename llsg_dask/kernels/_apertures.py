"""Circular apertures with exact pixel areas."""

import math

import numpy as np

from llsg_dask._types import Float32, Float64


def _corner_area(x: Float64, y: Float64, radius: float) -> Float64:
    """Signed area of the disc inside the rectangle from its centre to the corner (x, y)."""
    width, height = np.minimum(np.abs(x), radius), np.minimum(np.abs(y), radius)
    flat = np.minimum(width, np.sqrt(np.maximum(radius**2 - height**2, 0)))

    def under_arc(u: Float64) -> Float64:
        chord = np.sqrt(np.maximum(radius**2 - u**2, 0))
        return 0.5 * (u * chord + radius**2 * np.arcsin(u / radius))

    area: Float64 = np.sign(x) * np.sign(y) * (flat * height + under_arc(width) - under_arc(flat))
    return area


def disc_weights(shape: tuple[int, ...], x: float, y: float, diameter: float) -> Float64:
    """Return the share of each pixel of a (ny, nx) image that lies in the disc about (x, y)."""
    x_edges = np.arange(shape[1] + 1.0)[None, :] - 0.5 - x
    y_edges = np.arange(shape[0] + 1.0)[:, None] - 0.5 - y
    area = np.diff(np.diff(_corner_area(x_edges, y_edges, diameter / 2), axis=0), axis=1)
    return np.where(area > 1e-9, area, 0.0)


def aperture_flux(image: Float32 | Float64, x: float, y: float, diameter: float) -> float:
    """Return the flux in a disc about (x, y); NaN if it covers a pixel without data."""
    reach = math.ceil(diameter / 2) + 1
    x0, y0 = max(round(x) - reach, 0), max(round(y) - reach, 0)
    cut = image[y0 : max(round(y) + reach + 1, 0), x0 : max(round(x) + reach + 1, 0)]
    weights = disc_weights(cut.shape, x - x0, y - y0, diameter)
    return float(np.sum(cut[weights > 0] * weights[weights > 0]))
