"""How our time changes with workers, frames and targets."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import psutil

import llsg_dask as llsg
from benchmarks import tools
from benchmarks.speed import compare, our_time, vip_llsg, vip_snr_map
from benchmarks.tools import LOOPBACK, paper_sized, run, seconds, show
from llsg_dask.campaigns import _survey

_WORKERS = 200


def workers(folder: Path) -> None:
    """612 x 161 x 161 from its store, on one and on two worker processes"""
    store, times = paper_sized().save(folder / "target.zarr"), []
    for count in 1, 2:
        with llsg.connect(workers=count, dashboard=LOOPBACK):
            times.append(seconds(lambda: llsg.reduce(store), 7))
    show("one {:.2f} s, two {:.2f} s, {:.2f}x".format(*times, times[0] / times[1]))


def frames(_: Path) -> None:
    """161 x 161 px, one core, ten times the frames"""
    for few in 61, 612:
        small, large = (llsg.simulate_target(frames=n, size=161).target for n in (few, 10 * few))
        # Ten short runs take turns with a long one, so that a busy machine slows both alike.
        rounds = [
            (sum(our_time(small, "llsg", 1) for _ in range(10)) / 10, our_time(large, "llsg", 1))
            for _ in range(3)
        ]
        short, long = map(min, zip(*rounds, strict=True))
        show(f"{few} frames {short:.2f} s, {10 * few} frames {long:.2f} s, {long / short:.1f}x")


def start_up(_: Path) -> None:
    """The time to answer --help"""
    show(f"llsg --help: {seconds(lambda: run('--help'), 5):.2f} s")


def calibration(folder: Path) -> None:
    """`llsg reduce` on one core, with and without false-alarm probabilities"""
    small = llsg.simulate_target().target
    for target, method in (small, "llsg"), (paper_sized(), "llsg"), (paper_sized(), "pca"):
        store = target.save(folder / f"{target.shape[0]}.zarr").path
        options = "-o", folder / store.stem, "--method", method, "--cluster", "none", "--workers", 1
        reduce = functools.partial(run, "reduce", store, *options)
        plain, full = seconds(lambda r=reduce: r("--no-calibrate"), 3), seconds(reduce, 3)
        show(f"{target.shape}, {method}: {plain:.2f} s and {full:.2f} s, {full / plain:.2f}x")


def survey(folder: Path) -> None:
    """`llsg survey` of 300 targets of 61 x 101 x 101, from start to reports"""
    manifest = llsg.simulate_survey(folder / "sky", targets=300)
    few = folder / "sky" / "few.csv"
    few.write_text("".join(manifest.read_text().splitlines(keepends=True)[:31]))
    runs = {}
    for name, table, count in ("30", few, 2), ("300", manifest, 2), ("300", manifest, 1):
        options = "-o", folder / f"{name}-{count}", "--workers", count, "--dashboard", LOOPBACK
        runs[count] = tools.watched("survey", table, *options)
        show(f"{name} targets, {count} worker(s): {runs[count]}")
    show(f"two workers: {runs[1].seconds / runs[2].seconds:.2f}x one")
    target = llsg.open_target(folder / "sky" / "sim-000.zarr")
    theirs = seconds(lambda: vip_snr_map(vip_llsg(target.cube, target), target.fwhm), 2)
    compare("per target and core", 2 * runs[2].seconds / 300, theirs)


def scheduler(folder: Path) -> None:
    """CPU time of scheduler and client for paper-sized targets, with tasks cut for 200 workers"""
    paper_sized().save(folder / "target.zarr")
    cut = functools.partial(_survey.task_samples, targets=100 * _WORKERS, slots=_WORKERS)
    with (
        tools.separate_cluster(folder, 2) as (address, processes),
        llsg.connect(address) as connection,
        mock.patch.object(_survey, "task_samples", lambda target, *_: cut(target)),
    ):
        everyone = [psutil.Process(), *processes]

        def used(call: Callable[[], object]) -> list[float]:
            """Return the seconds that pass, and the CPU seconds of each process."""
            before = [time.perf_counter(), *(sum(p.cpu_times()[:2]) for p in everyone)]
            call()
            after = [time.perf_counter(), *(sum(p.cpu_times()[:2]) for p in everyone)]
            return [b - a for a, b in zip(before, after, strict=True)]

        def search(count: int) -> None:
            rows = "".join(f"t{i},target.zarr\n" for i in range(count))
            (folder / "rows.csv").write_text("name,cube\n" + rows)
            llsg.survey(folder / "rows.csv", folder / f"survey-{count}")

        search(4)
        tasks = functools.partial(
            connection.run_on_scheduler, lambda dask_scheduler: dask_scheduler.n_tasks
        )
        earlier = tasks()
        count, idle = 60, used(lambda: time.sleep(20))
        busy = used(lambda: search(count))
        each = tasks() - earlier
    # What Dask spends on watching itself does not grow with the number of tasks.
    client, central, *others = (
        b - i * busy[0] / idle[0] for b, i in zip(busy[1:], idle[1:], strict=True)
    )
    show(f"{each / count:.1f} tasks and {sum(others) / count:.2f} worker-seconds per target")
    show(f"per task: scheduler {1e3 * central / each:.2f} ms, client {1e3 * client / each:.2f} ms")
    show(f"workers kept busy by both on one core: {sum(others) / (client + central):.0f}")
    show(f"workers kept busy by a scheduler of its own: {sum(others) / max(client, central):.0f}")


BENCHMARKS = [workers, frames, start_up, calibration, survey, scheduler]
