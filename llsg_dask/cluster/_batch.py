"""Submitting, listing and cancelling jobs.

dask-jobqueue runs these commands in the terminal's process group, where Ctrl-C can kill a
submission after the job exists, and it discards the reason for which LSF rejects a job.
"""

import logging
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from llsg_dask._errors import ClusterError
from llsg_dask.cluster._systems import State, System

log = logging.getLogger(__name__)

_COMMAND_SECONDS = 120


def submit(job: Any) -> str:
    """Submit a dask-jobqueue job, and return its id."""
    command = shlex.split(job.submit_command)
    if getattr(job, "use_stdin", False):
        answer = _run(command, job.job_script())
    else:
        with tempfile.TemporaryDirectory(prefix="llsg-") as folder:
            script = Path(folder, "job.sh")
            script.write_text(job.job_script())
            answer = _run([*command, str(script)])
    try:
        return str(job._job_id_from_submit_output(answer))
    except ValueError:
        raise ClusterError(f"{command[0]} gave no job id: {answer.strip()}") from None


def cancel(job: Any, ids: Sequence[str]) -> None:
    """Cancel jobs of the same kind as ``job``. Some of them may have ended already."""
    try:
        if ids:
            _run([*shlex.split(job.cancel_command), *ids])
    except ClusterError as error:
        log.debug("%s", error)


def list_jobs(system: System) -> dict[str, State] | None:
    """Return the states of the user's jobs, or None if the batch system does not answer."""
    try:
        return system.read_listing(_run(system.listing()))
    except ClusterError as error:
        log.debug("%s", error)
        # For LSF an empty list is an error.
        return {} if "job found" in str(error) else None


def _run(command: list[str], text: str = "") -> str:
    try:
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except OSError as error:
        raise ClusterError(f"cannot run {command[0]}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} did not answer in {_COMMAND_SECONDS} s") from None
    if done.returncode:
        raise ClusterError(f"{command[0]} failed:\n{(done.stderr or done.stdout).strip()}")
    return done.stdout
