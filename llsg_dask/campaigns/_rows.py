"""One row of a survey: its settings, its checks, and its way into a store."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from llsg_dask._errors import InputError
from llsg_dask.analysis._false_alarms import null_count
from llsg_dask.campaigns._limits import LimitsSettings, limits_regions
from llsg_dask.campaigns._reducing import Seeded, blaming, set_up
from llsg_dask.campaigns._roc import RocSettings, roc_regions
from llsg_dask.graph._plan import check_memory
from llsg_dask.graph._steps import Setup
from llsg_dask.io import _folders, _store
from llsg_dask.io._target import Target, open_store
from llsg_dask.io.readers._files import input_files
from llsg_dask.io.readers._inputs import InputOptions
from llsg_dask.io.readers._manifest import Row
from llsg_dask.io.readers._observation import read_observation
from llsg_dask.io.readers._screen import screen
from llsg_dask.methods._base import Method
from llsg_dask.methods._registry import labelled, with_shorthands

Stage: TypeAlias = Mapping[str, Any] | bool | None


@dataclass(frozen=True)
class Stages:
    """What a survey does with a target. ROC takes all the methods, and limits the first."""

    methods: dict[str, Method]
    seed: int
    roc: RocSettings | None
    limits: LimitsSettings | None

    @classmethod
    def of(cls, methods: Iterable[Method | str], roc: Stage, limits: Stage, seed: int) -> "Stages":
        """Check the arguments of `survey`."""
        seed = Seeded(seed=seed).seed

        def parse(kind: Any, stage: Stage, name: str) -> Any:
            if stage is None or stage is False:
                return None
            if stage is not True and not isinstance(stage, Mapping):
                raise InputError(f"{name}: needs settings as 'name: value', not {stage!r}")
            return kind._parse({"seed": seed} | ({} if stage is True else dict(stage)), name)

        stages = parse(RocSettings, roc, "roc"), parse(LimitsSettings, limits, "limits")
        return cls(labelled(methods), seed, *stages)

    def of_row(self, row: Row) -> "Stages":
        """Apply a row's own settings."""
        if row.problem:
            raise InputError(row.problem)
        if not row.settings:
            return self
        own: dict[str, Any] = dict(row.settings)
        seed = Seeded(seed=own.pop("seed", self.seed)).seed
        texts = [own.pop("method")] if "method" in own else list(self.methods)
        stages: list[Any] = [
            stage._replace(seed=seed) if stage and "seed" in row.settings else stage
            for stage in (self.roc, self.limits)
        ]
        return Stages(labelled(with_shorthands(texts, own)), seed, *stages)

    @property
    def first(self) -> Method:
        """The method whose result is in ``targets/``."""
        return next(iter(self.methods.values()))

    def setups(self, target: Target, memory: float | None) -> dict[str, Setup]:
        """Return the setup of each method, if every stage suits the target and the memory."""
        setups = {label: set_up(target, m, self.seed) for label, m in self.methods.items()}
        with blaming(target):
            for setup in setups.values():
                check_memory(setup, null_count(setup.scene.field), memory)
        if self.roc:
            roc_regions(target, self.methods, self.roc, memory)
        if self.limits:
            limits_regions(target, self.first, self.limits, memory)
        return setups


def inspect_row(row: Row) -> Target:
    """Return a row's target from its headers alone: its blank frames are not yet dropped."""
    options = InputOptions(**row.options)
    if _store.is_store(row.cube):
        return Target._open([row.cube], options)._renamed(row.name)
    return Target._of(read_observation([row.cube], options), row.name)


def _stamp(row: Row) -> str:
    """Return a key that changes when a row's files or options do."""
    options = InputOptions(**row.options)
    states = [(path, path.stat()) for path in input_files([row.cube], options)]
    files = [
        (os.fspath(path), state.st_size, state.st_mtime_ns, state.st_ctime_ns)
        for path, state in states
    ]
    return _folders.digest(files, options.model_dump())


def stored_row(row: Row, stages: Stages, store: Path, memory: float | None) -> Target:
    """Return a row's target as a store, which is made at ``store`` unless it is there, current."""
    if _store.is_store(row.cube):
        return inspect_row(row)
    stamp = None
    # The reader says better what is wrong with a file, and a damaged store is made again.
    with contextlib.suppress(InputError, OSError):
        stamp = _stamp(row)
        if (target := open_store(store))._observation.origins.get("stamp") == stamp:
            return target
    target = inspect_row(row)
    stages.setups(target, memory)
    marked = target._with(origins=target._observation.origins | {"stamp": stamp or ""})
    with _folders.workspace(store.parent) as draft, _folders.naming(store):
        _store.write_store(screen(marked._observation), row.name, draft)
        _folders.publish(draft, store)
    return open_store(store)
