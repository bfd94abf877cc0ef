"""Which images of which files are the frames of the cube."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from llsg_dask._errors import InputError
from llsg_dask._types import Index
from llsg_dask.io.readers._containers import chosen, listing, named
from llsg_dask.io.readers._inputs import parse_frames
from llsg_dask.io.readers._stored import Stored

MIN_FRAMES = 3
MAX_FRAMES = 1_000_000
MIN_SIDE = 5
MAX_SIDE = 8192
MAX_PIXELS = 2**38

_SPECTRAL = re.compile(r"WAVE|AWAV|FREQ|LAMBDA", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The images that are frames in each array, and the length of any wavelength axis."""

    parts: tuple[tuple[Stored, Index], ...]
    channels: int | None

    @property
    def count(self) -> int:
        """The number of frames."""
        return sum(len(planes) for _, planes in self.parts)

    def select(self, frames: Index) -> tuple[tuple[Stored, Index], ...]:
        """Return `parts` with only the given frames, which are in increasing order."""
        kept, start = [], 0
        for part, planes in self.parts:
            first, last = np.searchsorted(frames, [start, start + len(planes)])
            if last > first:
                kept.append((part, planes[frames[first:last] - start]))
            start += len(planes)
        return tuple(kept)


def check_size(label: str, count: int, ny: int, nx: int) -> None:
    """Refuse a cube that is too small to reduce or beyond the limits."""
    if count < MIN_FRAMES:
        raise InputError(f"{label}: has {count} frame(s), and at least {MIN_FRAMES} are needed")
    if min(ny, nx) < MIN_SIDE:
        raise InputError(f"{label}: frames of {nx} x {ny} px are too small; axes are (frame, y, x)")
    if count > MAX_FRAMES or max(ny, nx) > MAX_SIDE or count * ny * nx > MAX_PIXELS:
        raise InputError(
            f"{label}: {count:,} frames of {nx} x {ny} px are beyond the limits of {MAX_FRAMES:,} "
            f"frames, {MAX_SIDE} px a side and {MAX_PIXELS * 4 // 2**40} TiB as float32"
        )


def find_cube(parts: Sequence[Stored], hdu: str | None) -> list[Stored]:
    """Return the array with a file's frames, or several if each extension holds a frame."""
    pool = parts if hdu is None else chosen(parts, hdu, "--hdu")
    images = [part for part in pool if len(part.axes) >= 2]
    if not images:
        raise InputError(f"{parts[0].path}: found no frames in {listing(pool)}")
    cubes = [part for part in images if len(part.axes) > 2]
    if hdu is None and len(cubes) != len(named(cubes, "psf")):
        images = [part for part in cubes if part.name.casefold() != "psf"]
    images = named(images, "sci", "cube", "data", "science") or images
    # Frames in extensions share a shape and a name, or differ only by a number in the name.
    kinds = {(part.axes, part.name.rstrip("0123456789").removeprefix("PRIMARY")) for part in images}
    alike = len(kinds) == 1 and len(images[0].axes) == 2 and len(images) >= MIN_FRAMES
    if len(images) == 1 or alike:
        return images
    if images[0].number == 0 and images[0].header and len(kinds) > 1:
        return images[:1]
    raise InputError(f"{parts[0].path}: choose the frames with --hdu, from {listing(images)}")


def spectral_axis(part: Stored) -> int | None:
    """Return the position in ``part.axes`` of an axis that the header calls a wavelength."""
    long = [axis for axis, length in enumerate(part.shape) if length != 1]
    for position, axis in enumerate(long[:-2]):
        if _SPECTRAL.match(part.header.get(f"CTYPE{len(part.shape) - axis}", "")):
            return position
    return None


def check_channel(where: str, channel: int | None, count: int) -> int:
    """Return ``channel`` if it is one of the ``count`` planes of a wavelength axis."""
    if channel is None or channel >= count:
        raise InputError(
            f"{where}: has {count} wavelength channels; choose one with --channel 0 to {count - 1}"
        )
    return channel


def lay_out(arrays: Sequence[Stored], channel: int | None, angle_count: int | None) -> Layout:
    """Tell frames from wavelengths in ``arrays``, by their headers and the number of angles."""
    first = arrays[0]
    parts, channels = [], None
    for part in arrays:
        leading = part.axes[:-2]
        if part.axes[-2:] != first.axes[-2:]:
            raise InputError(
                f"{part.where}: has shape {part.shape}, unlike {first.shape} in {first.where}; "
                "give only the files with frames"
            )
        if len(leading) > 2 or math.prod(leading) > 100 * MAX_FRAMES:
            raise InputError(f"{part.where}: shape {part.shape} is not (channel, frame, y, x)")
        planes = np.arange(math.prod(leading), dtype=np.int64).reshape(leading)
        axis = spectral_axis(part)
        if axis is None:
            axis = _guess_axis(arrays, leading, channel, angle_count)
        if axis is not None:
            channels = leading[axis]
            planes = planes.take([check_channel(part.where, channel, channels)], axis)
        parts.append((part, np.ravel(planes)))
    return Layout(tuple(parts), channels)


def _guess_axis(
    arrays: Sequence[Stored], leading: tuple[int, ...], channel: int | None, angles: int | None
) -> int | None:
    if len(leading) == 2:
        totals = [sum(part.axes[axis] for part in arrays) for axis in (0, 1)]
        return 1 if angles == totals[0] != totals[1] else 0
    # A spectrograph writes one file of wavelengths for each exposure.
    per_file = angles == len(arrays) or (angles is None and channel is not None)
    return 0 if leading and len(arrays) > 1 and per_file else None


def choose_frames(label: str, selection: str | None, count: int) -> Index:
    """Return the numbers of the selected frames, each once and in increasing order."""
    keep = np.full(count, selection is None)
    for part in parse_frames(selection) if selection is not None else []:
        first = (part.start or 0) if isinstance(part, slice) else part
        if not -count <= first < count:
            raise InputError(f"{label}: --frames asks for {first}, but they run 0 to {count - 1}")
        keep[part] = True
    if keep.sum() < MIN_FRAMES:
        raise InputError(f"{label}: --frames keeps {keep.sum()}; at least {MIN_FRAMES} are needed")
    return np.flatnonzero(keep)


def star_position(
    label: str, center: tuple[float, float] | None, ny: int, nx: int
) -> tuple[float, float]:
    """Return the star's (x, y), by default the middle pixel."""
    x, y = (nx // 2, ny // 2) if center is None else center
    if not (0 <= x <= nx - 1 and 0 <= y <= ny - 1):
        raise InputError(f"{label}: --center {x:g} {y:g} is outside its frames of {nx} x {ny} px")
    return float(x), float(y)


def crop_window(
    label: str, side: int | None, center: tuple[float, float], ny: int, nx: int
) -> tuple[range, range]:
    """Return the rows and the columns of a square of ``side`` pixels about the star."""
    if side is None:
        return range(ny), range(nx)
    x, y = (math.floor(value + 0.5) for value in center)
    largest = min(2 * min(x, y) + 1, 2 * min(nx - x, ny - y))
    if not MIN_SIDE <= side <= largest:
        raise InputError(f"{label}: --crop must be from {MIN_SIDE} to {largest} px, not {side}")
    x0, y0 = x - side // 2, y - side // 2
    return range(y0, y0 + side), range(x0, x0 + side)
