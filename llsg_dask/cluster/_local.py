"""Worker processes on this machine."""

import asyncio
import os
import resource
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import cpu_count
from distributed import Client, Nanny
from distributed.core import Status
from distributed.system import MEMORY_LIMIT

from llsg_dask._errors import ClusterError
from llsg_dask.cluster._options import Options
from llsg_dask.cluster._scheduler import TUNING, start_scheduler


class _ObedientNanny(Nanny):
    """A nanny whose worker stops when the client says so: not before, and not later."""

    async def instantiate(self) -> Status:
        # Ctrl-C signals the whole process group. A worker inherits this thread's signal mask, so
        # it is deaf from its first instruction. Starting the tracker later would reset the mask.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        return await super().instantiate()

    async def kill(self, timeout: float = 5, reason: str = "nanny-kill") -> None:
        # Dask would wait for the running task, whose result nobody wants any more.
        if self.status == Status.closing and self.process and self.process.process:
            with suppress(ValueError):  # it has ended already
                await self.process.process.kill()
            await self.process.stopped.wait()
        await super().kill(timeout=timeout, reason=reason)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo the nannies' changes to the environment of the process that they run in."""
    names = [*TUNING["distributed.nanny.pre-spawn-environ"], "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


def process_memory() -> int:
    """Return the bytes that one process may use. Dask knows cgroups, but not ``ulimit -v``."""
    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([MEMORY_LIMIT, *(cap for cap in caps if cap > 0)])


@contextmanager
def local_cluster(options: Options) -> Iterator[Client]:
    """Yield the client of single-threaded worker processes on loopback."""
    workers = options.workers or cpu_count()
    parent = dask.config.get("temporary-directory", None)
    with (
        _environment_restored(),
        tempfile.TemporaryDirectory(prefix="llsg-", dir=parent) as scratch,
        start_scheduler(
            host="127.0.0.1",
            dashboard=options.dashboard,
            worker_class=_ObedientNanny,
            memory_limit=options.memory or min(MEMORY_LIMIT // workers, process_memory()),
            local_directory=scratch,
        ) as client,
    ):
        try:
            client.sync(_start_workers, client.cluster, workers)
        except (RuntimeError, OSError) as error:
            raise ClusterError(
                f"the local workers did not start: {error.__cause__ or error}. A script must call "
                "connect() under `if __name__ == '__main__':`"
            ) from None
        yield client


async def _start_workers(cluster: Any, count: int) -> None:
    cluster.scale(count)
    # Cancelling a start half-way, on Ctrl-C, would leave workers that the cluster cannot close.
    await asyncio.shield(cluster)
