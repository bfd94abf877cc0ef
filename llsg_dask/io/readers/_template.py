"""The PSF template of an observation: finding it, and choosing its wavelength."""

from collections.abc import Sequence

import numpy as np

from llsg_dask._errors import InputError
from llsg_dask._types import Float32, Float64
from llsg_dask.io.readers._containers import chosen, list_images, listing, named, saved_number
from llsg_dask.io.readers._inputs import InputOptions
from llsg_dask.io.readers._layout import Layout, check_channel, spectral_axis
from llsg_dask.io.readers._stored import Stored
from llsg_dask.kernels._psf import plane_widths, prepare_psf


def psf_and_fwhm(
    label: str,
    beside: list[Stored],
    layout: Layout,
    options: InputOptions,
    origins: dict[str, str],
    notes: list[str],
) -> tuple[Float32 | None, float]:
    """Return the template, if there is one, and the FWHM; add their sources to ``origins``."""
    part, psf, picked = _find_psf(beside, options), None, False
    fwhm, origin = options.fwhm, "given"
    # A saved width describes the PSF saved with it, and not one from another file.
    if fwhm is None and options.psf is None:
        fwhm, origin = saved_number(beside, "fwhm", options.channel if layout.channels else None)
    origin = "fitted to the PSF" if fwhm is None else origin
    if part is not None:
        raw, picked = _load_psf(part, options.channel, layout.channels)
        psf, fwhm = make_template(raw, fwhm, part.where, notes, one_wavelength=picked)
        origins["psf"] = part.where + (f", channel {options.channel}" if picked else "")
    if options.channel and not (layout.channels or picked):
        raise InputError(f"{label}: has no wavelength axis; leave out --channel")
    if fwhm is None:
        raise InputError(f"{label}: the width of the PSF is unknown; give --psf FILE or --fwhm PX")
    origins["fwhm"] = origin
    return psf, fwhm


def check_fwhm(label: str, fwhm: float, shape: tuple[int, int, int]) -> None:
    """Refuse a width that cannot be in pixels of such frames."""
    side = min(shape[1:])
    if not 0.5 <= fwhm <= side / 2:
        raise InputError(
            f"{label}: a FWHM of {fwhm:.3g} px does not suit frames of {side} px; "
            f"--fwhm is in pixels, from 0.5 to {side / 2:g}"
        )


def _find_psf(beside: Sequence[Stored], options: InputOptions) -> Stored | None:
    """Return the PSF that the options name, or else one called so in the cube's file."""
    parts = beside if options.psf is None else list_images(options.psf)
    if options.psf_hdu is not None:
        found = chosen(parts, options.psf_hdu, "--psf-hdu")
    else:
        images = [part for part in parts if len(part.axes) >= 2]
        found = named(images, "psf", "psfn")
        if options.psf is None and not found:
            return None
        primary = [part for part in images if part.number == 0 and part.header]
        found = found or named(images, "sci", "data") or primary or images or list(parts)
    if len(found) > 1:
        raise InputError(f"{parts[0].path}: choose the PSF with --psf-hdu, from {listing(found)}")
    if not 2 <= len(found[0].axes) <= 4:
        raise InputError(f"{found[0].path}: {listing(found)} is not an image of a PSF")
    return found[0]


def _load_psf(part: Stored, channel: int | None, channels: int | None) -> tuple[Float64, bool]:
    """Return the PSF or the stack at one wavelength, and whether ``channel`` picked it.

    ``channels`` is the length of the cube's wavelength axis, if it has one.
    """
    raw, axis = part.load(), spectral_axis(part)
    leading = raw.shape[:-2]
    if axis is None and channels in leading:
        axis = leading.index(channels)
    if axis is None and (len(leading) == 2 or (leading and channel is not None and not channels)):
        axis = 0
    if axis is None:
        return raw, False
    if channels not in (None, leading[axis]):
        raise InputError(f"{part.where}: has {leading[axis]} channels, and the cube {channels}")
    return np.moveaxis(raw, axis, 0)[check_channel(part.where, channel, leading[axis])], True


def make_template(
    raw: Float64, fwhm: float | None, where: str, notes: list[str], *, one_wavelength: bool = False
) -> tuple[Float32, float]:
    """Return the prepared PSF and the FWHM, and refuse a stack that runs over wavelengths."""
    if raw.ndim == 3 and not one_wavelength:
        _refuse_spectrum(raw, where)
        notes.append(
            f"{where}: its {len(raw)} planes are averaged as exposures of one PSF; "
            "if they are wavelengths, choose one with --channel"
        )
    try:
        return prepare_psf(raw, fwhm)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _refuse_spectrum(stack: Float64, where: str) -> None:
    # Diffraction widens a PSF steadily with wavelength, whereas seeing makes it wander.
    planes = np.unique(np.linspace(0, len(stack) - 1, 12).round().astype(int))
    widths = plane_widths(stack[planes])
    planes, widths = planes[np.isfinite(widths)], widths[np.isfinite(widths)]
    if len(widths) < 4 or widths.max() < 1.08 * widths.min():
        return
    if abs(np.corrcoef(planes, widths)[0, 1]) > 0.9:
        raise InputError(
            f"{where}: the FWHM runs from {widths[0]:.1f} to {widths[-1]:.1f} px over its "
            f"{len(stack)} planes, as over wavelengths; choose one with --channel 0 to "
            f"{len(stack) - 1}"
        )
