"""The negative fake companion technique (Lagrange et al. 2010; Marois et al. 2010)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from llsg_dask._types import Float32, Float64
from llsg_dask.analysis._candidates import centroid
from llsg_dask.analysis._companions import Companion
from llsg_dask.analysis._limits import critical_flux
from llsg_dask.kernels._apertures import aperture_flux
from llsg_dask.kernels._geometry import Field, Pixels

REACH_FWHM = 2.5
"""How far from its starting point a fit looks at the frame."""

_REGION_FWHM = 1.0
# The parameters lie about this value, as the solver's steps are relative to them.
_MIDDLE = 10.0


def cancel(
    frame_with: Callable[[list[Companion], Pixels], Float32], field: Field, x: float, y: float
) -> Companion | None:
    """Return the companion near (x, y) whose negative leaves the least power in the frame.

    ``frame_with(companions, pixels)`` is the frame with companions added, at least at ``pixels``.
    Returns None if the frame has no flux there.
    """
    frame = frame_with([], field.disc(x, y, REACH_FWHM * field.fwhm))
    x, y = centroid(frame, field, x, y)
    seen = aperture_flux(frame, x, y, field.fwhm)
    if not seen > 0:
        return None
    region = field.disc(x, y, max(_REGION_FWHM * field.fwhm, field.fwhm / 2 + 1))

    def overshoot(flux: float) -> float:
        left = frame_with([Companion(*field.polar(x, y), -flux)], region)
        return -aperture_flux(left, x, y, field.fwhm) / seen

    # The methods take much of a source's flux, so the frame alone is a poor start.
    flux = critical_flux(overshoot, 3 * seen)
    flux = flux if 0 < flux < math.inf else seen

    def companion(parameters: Float64) -> Companion:
        dx, dy, gain = (parameters - _MIDDLE).tolist()
        place = x + dx * field.fwhm / 5, y + dy * field.fwhm / 5
        return Companion(*field.polar(*place), flux * math.exp(gain / 4))

    def residuals(parameters: Float64) -> Float64:
        found = companion(parameters)
        left = frame_with([found._replace(flux=-found.flux)], region)[region]
        return np.nan_to_num(left.astype(np.float64)) / seen

    # Steps of 0.04 FWHM and 5% see past the roughness that the median gives the frame.
    solution = optimize.least_squares(
        residuals,
        np.full(3, _MIDDLE),
        bounds=(_MIDDLE - 5, _MIDDLE + 5),
        diff_step=[0.02] * 3,
        xtol=5e-4,
        ftol=1e-3,
        gtol=None,
        max_nfev=15,
    )
    return companion(solution.x)
