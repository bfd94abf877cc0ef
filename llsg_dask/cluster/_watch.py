"""Questions to ask of any cluster, before and during a run."""

import asyncio
import logging
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol
from weakref import WeakKeyDictionary

from llsg_dask._errors import ClusterError, InputError
from llsg_dask._version import __version__

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

_QUIET_SECONDS = 60
_ANSWER_SECONDS = 120


class Supply(Protocol):
    """A source of workers that may not have arrived yet."""

    slots: int
    memory_per_slot: int
    fault: str | None

    def describe(self) -> str:
        """Say what the workers are waiting for."""


@dataclass
class _Record:
    supply: Supply | None = None
    next_notice: float = field(default_factory=lambda: time.monotonic() + 1)


_records: "WeakKeyDictionary[Client, _Record]" = WeakKeyDictionary()


def expect(client: "Client", supply: Supply | None) -> None:
    """Record where the workers of ``client`` come from."""
    _records[client] = _Record(supply)


def check_workers(client: "Client", *, reads: Sequence[Path], writes: Path | None) -> None:
    """Wait for a worker, then raise `ClusterError` unless all that are up can do the work.

    They must run this version of the package, read ``reads``, and write into the very folder
    ``writes`` that the client sees.
    """
    with ExitStack() as stack:
        token = stack.enter_context(_token(writes)).name if writes else None
        paths = [str(Path(path).absolute()) for path in reads]
        while not (answers := _ask(client, paths, token)):
            time.sleep(0.2)
    if faults := {address: fault for address, fault in answers.items() if fault}:
        address, fault = next(iter(faults.items()))
        others = f" ({len(faults)} of {len(answers)} workers fail)" if len(answers) > 1 else ""
        raise ClusterError(f"the worker at {address} {fault}{others}")


def _token(folder: Path) -> Any:
    try:
        return tempfile.NamedTemporaryFile(dir=Path(folder).absolute(), prefix=".llsg-check-")
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None


def _ask(client: "Client", reads: list[str], token: str | None) -> dict[str, str | None]:
    """Return each worker's fault or None. A worker that leaves meanwhile is left out."""
    check_health(client)

    async def ask() -> Any:
        pending: Any = client.run(_inspector(), __version__, reads, token, on_error="return")
        return await asyncio.wait_for(pending, _ANSWER_SECONDS)

    try:
        answers = client.sync(ask)
    except OSError as error:
        cause = str(error) or f"no answer in {_ANSWER_SECONDS} s"
        raise ClusterError(f"cannot check the workers: {cause}") from None
    present = _workers(client)
    return {
        address: f"cannot be checked: {answer!r}" if isinstance(answer, Exception) else answer
        for address, answer in answers.items()
        if address in present
    }


def _inspector() -> Callable[[str, list[str], str | None], str | None]:
    # A nested function travels by value, so it also runs where this package is missing.
    def inspect(version: str, reads: list[str], token: str | None) -> str | None:
        try:
            from llsg_dask._version import __version__ as found
        except ImportError as error:
            return f"cannot import llsg_dask: {error}"
        if found != version:
            return f"has llsg-dask {found}, but this program has {version}"
        for path in map(Path, reads):
            try:
                next(path.iterdir(), None) if path.is_dir() else path.open("rb").close()
            except OSError as error:
                return f"cannot read {path}: {error.strerror}; is it on a shared file system?"
        if token is None:
            return None
        folder = Path(token).parent
        try:
            # Writing first also refreshes what an NFS client has cached of the folder.
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            return f"cannot write into {folder}: {error.strerror}; is it on a shared file system?"
        if not Path(token).exists():
            return f"sees another folder at {folder}; put the output on a shared file system"
        return None

    return inspect


def _workers(client: "Client") -> dict[str, dict[str, Any]]:
    return dict(client.scheduler_info(n_workers=-1).get("workers", {}))


def capacity(client: "Client") -> tuple[int, int | None]:
    """Return the task slots, counting queued jobs, and the least bytes of memory of a slot."""
    workers = _workers(client).values()
    slots = sum(worker["nthreads"] for worker in workers)
    memory = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
    if supply := _records.setdefault(client, _Record()).supply:
        # Not the workers that are up: a retiring job overlaps with its replacement.
        return supply.slots, min(memory, default=supply.memory_per_slot)
    return max(slots, 1), min(memory, default=None)


def check_health(client: "Client") -> None:
    """Raise `ClusterError` if waiting is futile, and now and then log that no worker is up."""
    record = _records.setdefault(client, _Record())
    if record.supply and record.supply.fault:
        raise ClusterError(record.supply.fault)
    if client.status in ("closing", "closed"):
        raise ClusterError("the connection to the scheduler is lost")
    if client.status == "running" and client.loop and time.monotonic() >= record.next_notice:
        record.next_notice = time.monotonic() + 2
        client.loop.add_callback(_notice, client, record)


async def _notice(client: Any, record: _Record) -> None:
    try:
        identity = await client.scheduler.identity(n_workers=1)
    except Exception:  # the client is closing, or the next check_health reports the loss
        return
    if not identity["workers"]:
        record.next_notice = time.monotonic() + _QUIET_SECONDS
        reason = record.supply.describe() if record.supply else "the scheduler has none"
        log.info("Waiting for workers: %s", reason)
