"""Finding input files, and turning the faults of reading them into messages."""

import glob
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from llsg_dask._errors import InputError
from llsg_dask.io.readers._inputs import InputOptions

_DATA_FILE = re.compile(r"[^.].*\.((fits?|fts)(\.gz|\.fz)?|fz|npy|npz)", re.IGNORECASE)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a file that cannot be opened or unpacked as an `InputError`."""
    try:
        yield
    except EOFError:
        raise InputError(f"{path}: is truncated; copy or download it again") from None
    except (OSError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"is damaged or truncated ({error})"
        raise InputError(f"{path}: {cause}") from None


def input_files(files: Sequence[Path], options: InputOptions) -> tuple[Path, ...]:
    """Return every file that reading the observation opens, without opening any."""
    return tuple(dict.fromkeys([*cube_files(files, options), *_side_files(options)]))


def cube_files(files: Sequence[Path], options: InputOptions) -> list[Path]:
    """Return the files with the frames, in natural order, with folders and patterns expanded."""
    # A shell expands a pattern in alphabetical order, so a list of names is sorted too.
    paths = sorted((path for name in files for path in _expand(Path(name))), key=_natural)
    if len(paths) > 1:
        # The angles and the PSF often lie in the folder of the frames.
        side = {path.resolve() for path in _side_files(options)}
        names = {path.name for path in (*side, *_side_files(options))}
        paths = [path for path in paths if path.name not in names or path.resolve() not in side]
    if not paths:
        raise InputError("no file with frames is given")
    return list(dict.fromkeys(paths))


def _side_files(options: InputOptions) -> list[Path]:
    return [path for path in (options.angles, options.psf) if path is not None]


def _expand(path: Path) -> list[Path]:
    with reading(path):
        if path.is_dir():
            found = [p for p in path.iterdir() if _DATA_FILE.fullmatch(p.name) and not p.is_dir()]
            cause = "the folder holds no FITS, .npy or .npz file"
        elif path.exists():
            return [path]
        else:
            found = _matches(path)
            cause = "no file matches" if re.search(r"[*?]", str(path)) else "no such file"
    if not found:
        raise InputError(f"{path}: {cause}")
    return found


def _matches(pattern: Path) -> list[Path]:
    # Folders that exist are taken literally, even with brackets in their names.
    root = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root)  # noqa: PTH207
    return [root / name for name in names if (root / name).is_file()]


def _natural(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
