"""An observation, checked and ready to stream, from users' files or arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from llsg_dask._errors import InputError
from llsg_dask._types import Float32, Float64, Index
from llsg_dask.io.readers._angles import (
    angles_beside,
    angles_from_file,
    angles_from_headers,
    check_angles,
    prepare_angles,
)
from llsg_dask.io.readers._arrays import angle_array, cube_array, small_array
from llsg_dask.io.readers._containers import list_images, saved_number
from llsg_dask.io.readers._files import cube_files, input_files
from llsg_dask.io.readers._frames import ArrayFrames, FileFrames, FrameSource
from llsg_dask.io.readers._inputs import InputOptions
from llsg_dask.io.readers._layout import (
    Layout,
    check_size,
    choose_frames,
    crop_window,
    find_cube,
    lay_out,
    star_position,
)
from llsg_dask.io.readers._stored import Stored
from llsg_dask.io.readers._template import check_fwhm, make_template, psf_and_fwhm


@dataclass(frozen=True)
class Observation:
    """An ADI sequence and all that is known about it.

    Attributes
    ----------
    cube
        The frames, of shape (frames, ny, nx).
    angles
        Degrees, one per frame, with sign and offset applied, unwrapped.
    psf
        The centred template with unit flux in one FWHM, if there is one.
    fwhm, center
        The PSF's width and the star's (x, y) in ``cube``, in pixels.
    pixel_scale, star_flux
        Milliarcseconds per pixel, and the star's flux in one FWHM, if known.
    label
        What messages call the cube.
    files, origins
        Every file that is read, and for each quantity where it comes from.
    notes
        Warnings for the user, of one line each.
    missing
        The share of pixels without data, once `screen` has counted them.
    """

    cube: FrameSource
    angles: Float64
    psf: Float32 | None
    fwhm: float
    center: tuple[float, float]
    pixel_scale: float | None
    star_flux: float | None
    label: str
    files: tuple[Path, ...]
    origins: dict[str, str]
    notes: tuple[str, ...]
    missing: float | None = None


def read_observation(files: Sequence[Path], options: InputOptions) -> Observation:
    """Describe and check an observation from headers and small files, without its pixels.

    Parameters
    ----------
    files
        Files, folders or glob patterns with the frames, which are taken in natural order.
    options
        Where the angles and the PSF are, and what to keep of the cube.
    """
    paths = cube_files(files, options)
    label = paths[0].name + (f" (and {len(paths) - 1} more)" if len(paths) > 1 else "")
    contents = [list_images(path) for path in paths]
    notes: list[str] = []
    layout, angles, angle_origin = _frames_and_angles(label, contents, options, notes)
    frames = choose_frames(label, options.frames, layout.count)
    check_angles(label, angles, angle_origin, layout.count, frames)
    cube, center = _cut(label, layout, frames, options)
    origins = {"cube": _cube_origin(layout, options), "angles": angle_origin}
    psf, fwhm = psf_and_fwhm(label, contents[0], layout, options, origins, notes)
    check_fwhm(label, fwhm, cube.shape)
    origins["center"] = "the middle pixel" if options.center is None else "given"
    return Observation(
        cube=cube,
        angles=prepare_angles(angles[frames], angle_origin, options, notes),
        psf=psf,
        fwhm=fwhm,
        center=center,
        pixel_scale=_pixel_scale(contents[0], options, origins),
        star_flux=options.star_flux,
        label=label,
        files=input_files(paths, options),
        origins=origins,
        notes=tuple(notes),
    )


def observe_arrays(
    cube: Any,
    angles: Any,
    *,
    psf: Any = None,
    fwhm: float | None = None,
    center: tuple[float, float] | None = None,
    pixel_scale: float | None = None,
    star_flux: float | None = None,
) -> Observation:
    """Check an observation in memory, and leave the caller's arrays as they are.

    ``cube`` is a NumPy, masked or Dask array of shape (frames, ny, nx), and ``angles`` are in
    degrees. The other parameters are those of `InputOptions`, with the PSF as an array.
    """
    options = InputOptions(fwhm=fwhm, center=center, pixel_scale=pixel_scale, star_flux=star_flux)
    source = ArrayFrames(cube_array(cube))
    count, ny, nx = source.shape
    check_size("cube", count, ny, nx)
    degrees = angle_array(angles)
    check_angles("cube", degrees, "the array of angles", count, np.arange(count))
    notes: list[str] = []
    template, fwhm = None, options.fwhm
    if psf is not None:
        template, fwhm = make_template(small_array("psf", psf), fwhm, "psf", notes)
    if fwhm is None:
        raise InputError("cube: the width of the PSF is unknown; give psf or fwhm")
    check_fwhm("cube", fwhm, source.shape)
    origins = {"cube": "an array", "angles": "an array"} | (
        {} if psf is None else {"psf": "an array"}
    )
    origins["fwhm"] = "fitted to the PSF" if options.fwhm is None else "given"
    origins["center"] = "the middle pixel" if options.center is None else "given"
    return Observation(
        cube=source,
        angles=prepare_angles(degrees, "angles", options, notes),
        psf=template,
        fwhm=fwhm,
        center=star_position("cube", options.center, ny, nx),
        pixel_scale=options.pixel_scale,
        star_flux=options.star_flux,
        label="cube",
        files=(),
        origins=origins,
        notes=tuple(notes),
    )


def _frames_and_angles(
    label: str, contents: list[list[Stored]], options: InputOptions, notes: list[str]
) -> tuple[Layout, Float64, str]:
    arrays = [array for parts in contents for array in find_cube(parts, options.hdu)]
    if options.angles is not None and options.angle_key is not None:
        raise InputError(f"{label}: give --angles or --angle-key, not both")
    if options.angle_key is not None:
        layout = lay_out(arrays, options.channel, None)
        angles, origin = angles_from_headers(layout, options.angle_key, notes)
    else:
        if options.angles is not None:
            angles, origin = angles_from_file(options.angles, options)
        else:
            angles, origin = angles_beside(contents, options)
        layout = lay_out(arrays, options.channel, len(angles))
    check_size(label, layout.count, *arrays[0].axes[-2:])
    if arrays[0].axes[:-2] == (len(angles), len(angles)):
        notes.append(
            f"{label}: its first two axes are equally long; the first is taken as wavelength"
        )
    return layout, angles, origin


def _cut(
    label: str, layout: Layout, frames: Index, options: InputOptions
) -> tuple[FileFrames, tuple[float, float]]:
    """Return the chosen frames, cropped, and the star's position in them."""
    ny, nx = layout.parts[0][0].axes[-2:]
    x, y = star_position(label, options.center, ny, nx)
    rows, columns = crop_window(label, options.crop, (x, y), ny, nx)
    return FileFrames(layout.select(frames), rows, columns), (x - columns.start, y - rows.start)


def _cube_origin(layout: Layout, options: InputOptions) -> str:
    first, last = layout.parts[0][0].where, layout.parts[-1][0].where
    words = [first if len(layout.parts) == 1 else f"{len(layout.parts)} parts, {first} to {last}"]
    if layout.channels:
        words.append(f"channel {options.channel} of {layout.channels}")
    if options.frames is not None:
        words.append(f"frames {options.frames} of {layout.count}")
    if options.crop is not None:
        words.append(f"cropped to {options.crop} px")
    return ", ".join(words)


def _pixel_scale(
    beside: list[Stored], options: InputOptions, origins: dict[str, str]
) -> float | None:
    if options.pixel_scale is not None:
        origins["pixel_scale"] = "given"
        return options.pixel_scale
    arcseconds, origin = saved_number(beside, "px_scale", None)
    if arcseconds is None:
        return None
    origins["pixel_scale"] = f"{origin}, in arcseconds"
    return 1000 * arcseconds
