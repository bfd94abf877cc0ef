"""A target: one ADI sequence, in memory, in users' files or in a store."""

import copy
import functools
import html
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from llsg_dask._errors import DataWarning, InputError
from llsg_dask._types import Float32, Float64
from llsg_dask.io import _folders, _store
from llsg_dask.io._shards import StoredCube
from llsg_dask.io.readers._frames import as_array
from llsg_dask.io.readers._inputs import InputOptions
from llsg_dask.io.readers._observation import Observation, observe_arrays, read_observation
from llsg_dask.io.readers._screen import screen
from llsg_dask.kernels._gather import copy_columns
from llsg_dask.kernels._geometry import Field, Pixels, Scene

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike]


class Source(Protocol):
    """Where tasks get their pixels."""

    def columns(self, pixels: Pixels) -> Float32:
        """Return a new (frames, pixels) matrix."""


@dataclass(frozen=True)
class ArraySource:
    """A cube in memory."""

    cube: Float32

    def columns(self, pixels: Pixels) -> Float32:
        """Return a new (frames, pixels) matrix."""
        frames, _, nx = self.cube.shape
        matrix = np.empty((frames, len(pixels.x)), np.float32)
        flat = self.cube.reshape(frames, -1)
        copy_columns(flat, pixels.y * nx + pixels.x, matrix, np.arange(len(pixels.x)))
        return matrix


class Target:
    """One ADI sequence.

    Parameters
    ----------
    cube : (frames, ny, nx) array
        NumPy, masked or Dask. NaN and infinite pixels have no data; blank frames are dropped.
        The array is not changed, and must not change while the target is in use.
    angles : (frames,) array
        Degrees by which each frame is turned counter-clockwise to put north up.
    psf : array, optional
        An image of the star without the coronagraph. Only fake companions need it.
    fwhm : float, optional
        In pixels; by default fitted to the PSF.
    center : (x, y), optional
        The star's 0-based position; by default (nx // 2, ny // 2).
    pixel_scale : float, optional
        In mas per pixel.
    star_flux : float, optional
        The star's flux in an aperture one FWHM across, in the cube's units.
    name : str
        Shown in reports.
    """

    def __init__(
        self,
        cube: ArrayLike,
        angles: ArrayLike,
        *,
        psf: ArrayLike | None = None,
        fwhm: float | None = None,
        center: tuple[float, float] | None = None,
        pixel_scale: float | None = None,
        star_flux: float | None = None,
        name: str = "target",
    ) -> None:
        observation = observe_arrays(
            cube,
            angles,
            psf=psf,
            fwhm=fwhm,
            center=center,
            pixel_scale=pixel_scale,
            star_flux=star_flux,
        )
        self._observation = screen(observation)
        self._name = name
        self._warn()

    @classmethod
    def _of(cls, observation: Observation, name: str) -> "Target":
        target = cls.__new__(cls)
        target._observation, target._name = observation, name
        return target

    @classmethod
    def _open(cls, files: Sequence[Path], options: InputOptions) -> "Target":
        """Open a store or users' files, and keep quiet about their faults."""
        if len(files) != 1 or not _store.is_store(files[0]):
            observation = screen(read_observation(files, options))
            return cls._of(observation, observation.files[0].name.partition(".")[0])
        if given := sorted(options.model_dump(exclude_defaults=True)):
            raise InputError(
                f"{files[0]}: is a store, which has its own {given[0]}; "
                "ingest the files again to change it"
            )
        return open_store(files[0])

    def _with(self, **changes: Any) -> "Target":
        """Return a target of the same name whose observation differs."""
        return self._of(replace(self._observation, **changes), self._name)

    def _renamed(self, name: str) -> "Target":
        target = copy.copy(self)
        target._name = name
        return target

    @property
    def name(self) -> str:
        """The name shown in reports."""
        return self._name

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frames, ny, nx)."""
        return self._observation.cube.shape

    @property
    def cube(self) -> Float32:
        """The whole (frames, ny, nx) float32 cube, read into memory; NaN is no data."""
        return as_array(self._observation.cube)

    @property
    def angles(self) -> Float64:
        """The (frames,) derotation angles in degrees, unwrapped."""
        return self._observation.angles

    @property
    def psf(self) -> Float32 | None:
        """The PSF, centred and with unit flux in an aperture one FWHM across."""
        return self._observation.psf

    @property
    def fwhm(self) -> float:
        """In pixels."""
        return self._observation.fwhm

    @property
    def center(self) -> tuple[float, float]:
        """The star's (x, y) in pixels."""
        return self._observation.center

    @property
    def pixel_scale(self) -> float | None:
        """In mas per pixel."""
        return self._observation.pixel_scale

    @property
    def star_flux(self) -> float | None:
        """In an aperture one FWHM across, in the cube's units."""
        return self._observation.star_flux

    @property
    def path(self) -> Path | None:
        """The store, if the target is one."""
        cube = self._observation.cube
        return cube.path if isinstance(cube, StoredCube) else None

    def save(self, path: PathLike) -> "Target":
        """Stream the target into a new store, and return that.

        A store of other data at ``path`` is never replaced.
        """
        path = Path(path)
        existing = _folders.contents(path)
        if existing and "zarr.json" not in existing:
            raise _folders.occupied(path, "something else")
        before = _store.store_attributes(path)["content_hash"] if existing else None
        with _folders.workspace(path.resolve().parent) as draft:
            if before not in (_store.write_store(self._observation, self.name, draft), None):
                raise _folders.occupied(path, "a store of other data or options")
            _folders.publish(draft, path)
        return open_store(path)

    @functools.cached_property
    def _content(self) -> str:
        depth = StoredCube.plan(Path(), self.shape).depth
        return _store.content_hash(self._observation, self._observation.cube.blocks(depth))

    def _identity(self) -> dict[str, Any]:
        """Return what summaries say of the target."""
        keys = "name", "shape", "fwhm", "center", "pixel_scale", "star_flux"
        sources = [str(file.absolute()) for file in self._observation.files]
        facts = {key: getattr(self, key) for key in keys}
        return facts | {"content_hash": self._content, "sources": sources}

    @property
    def _scene(self) -> Scene:
        return Scene(Field(self.shape[1:], self.center, self.fwhm), self.angles, self.psf)

    @property
    def _label(self) -> str:
        return self._observation.label

    def _source(self) -> Source:
        cube = self._observation.cube
        return cube if isinstance(cube, StoredCube) else ArraySource(self.cube)

    def _require_psf(self) -> None:
        if self.psf is None:
            raise InputError(
                f"{self._label}: has no PSF, which fake companions need; "
                "give --psf FILE with the cube (psf= in Python)"
            )

    @property
    def _notes(self) -> list[str]:
        notes, scene = list(self._observation.notes), self._scene
        if scene.trusted_radius > 2 * self.fwhm:
            radius = f"a radius of {scene.trusted_radius:.0f} px"
            outside = ", which is outside the frame" * (scene.trusted_radius > scene.field.radius)
            where = f"only beyond {radius}{outside}" if scene.rotation else "at no radius"
            notes.append(
                f"only {scene.rotation:.1f} degrees of field rotation: the result can be trusted "
                f"{where}, where a companion moves by one FWHM"
            )
        return notes

    def _warn(self) -> None:
        for note in self._notes:
            named = note if self._label in note else f"{self._label}: {note}"
            warnings.warn(named, DataWarning, stacklevel=3)

    def _facts(self) -> dict[str, str]:
        return describe(self._observation)

    def __repr__(self) -> str:
        return (
            f"<Target {self.name!r}: {' x '.join(map(str, self.shape))}, FWHM {self.fwhm:.2f} px>"
        )

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{key}</th><td>{html.escape(value)}</td></tr>"
            for key, value in self._facts().items()
        )
        return f"<table><caption>Target {html.escape(self.name)}</caption>{rows}</table>"


def describe(observation: Observation) -> dict[str, str]:
    """Return the facts of an observation as text, each with where it came from."""
    (frames, ny, nx), angles, psf = observation.cube.shape, observation.angles, observation.psf
    facts = {
        "cube": f"{frames} frames of {nx} x {ny} px",
        "angles": f"{angles[0]:.2f} to {angles[-1]:.2f} deg, rotation {np.ptp(angles):.2f} deg",
        "center": "x {:g}, y {:g} px".format(*observation.center),
        "fwhm": f"{observation.fwhm:.2f} px",
        "psf": "none" if psf is None else f"{len(psf)} x {len(psf)} px",
        "pixel_scale": f"{observation.pixel_scale:g} mas" if observation.pixel_scale else "unknown",
        "star_flux": f"{observation.star_flux:g}" if observation.star_flux else "unknown",
        "missing": f"{100 * (observation.missing or 0):.3g}% of pixels",
    }
    origins = observation.origins
    return {
        key: f"{text} ({origins[key]})" if key in origins else text for key, text in facts.items()
    }


def as_paths(files: Paths) -> list[Path]:
    """Return one path or several as a list."""
    return [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]


def open_store(path: Path) -> Target:
    """Open a store, and keep quiet about its faults."""
    observation, name, content = _store.read_store(path)
    target = Target._of(observation, name)
    target._content = content
    return target


def open_target(files: Paths, **options: Any) -> Target:
    """Open a target store, or a cube in the user's own files.

    Parameters
    ----------
    files : path or sequence of paths
        A store; or FITS, .npy or .npz files, a folder of them, or a glob pattern.
    **options
        For files, the options of ``llsg ingest`` with ``_`` for ``-``: ``angles``, ``psf``,
        ``fwhm``, ``center``, ``pixel_scale`` and the others in docs/inputs.md.

    Returns
    -------
    Target
        Reducing a target that is not a store reads it into memory; `Target.save` streams it
        into one.
    """
    target = Target._open(as_paths(files), InputOptions(**options))
    target._warn()
    return target


def ingest(files: Paths, output: PathLike, **options: Any) -> Target:
    """Stream ``files``, read as by `open_target`, into the store ``output``, and return it."""
    return open_target(files, **options).save(output)
