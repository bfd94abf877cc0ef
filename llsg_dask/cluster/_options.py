"""The settings that every kind of cluster shares."""

import re
from typing import Annotated

from dask.utils import parse_bytes
from pydantic import BeforeValidator, PositiveInt, field_validator

from llsg_dask._settings import Settings


def _bytes(size: object) -> int:
    try:
        count = parse_bytes(str(size))
    except (ValueError, OverflowError):
        count = 0
    # A bare "4" is four bytes to Dask, and never what was meant.
    if count < 1e6:
        raise ValueError(f"expected a size with its unit, such as 4GB, not {size!r}")
    return count


Size = Annotated[int, BeforeValidator(_bytes)]


class Options(Settings):
    """What the user asks of a cluster, whatever its kind. ``memory`` is per worker."""

    workers: PositiveInt | None = None
    memory: Size | None = None
    dashboard: str | None = None

    @field_validator("dashboard")
    @classmethod
    def _name_the_host(cls, address: str | None) -> str | None:
        if address is None:
            return None
        match = re.fullmatch(r"(?:([\w.-]*):)?(\d{1,5})", address)
        if not match or int(match[2]) > 65535:
            raise ValueError(f"expected HOST:PORT, such as 127.0.0.1:8787, not {address!r}")
        # Dask reads a missing host as every interface.
        return f"{match[1] or '127.0.0.1'}:{match[2]}"
