"""Commands on many targets or many trials."""

from pathlib import Path
from typing import Any

import click

import llsg_dask as llsg
from llsg_dask.cli import _options as options
from llsg_dask.cli._arguments import Arguments
from llsg_dask.cli._console import show_table
from llsg_dask.cli._target_commands import CANDIDATES


def _end(result: Any) -> int:
    click.echo(f"Report: {result.report}")
    return bool(result.failed)


@click.command()
@options.output(required=False, default="llsg-demo")
@options.computing
def demo(**given: Any) -> int:
    """Simulate a small survey and search it."""
    arguments = Arguments(given)
    with arguments.cluster(campaign=True):
        result, planets = llsg.demo(**arguments.rest)
    formats = dict.fromkeys(planets.colnames, ".1f") | {"name": "", "false_alarm_prob": ".2g"}
    show_table(planets, formats, len(planets))
    return _end(result)


@click.command()
@options.output()
@click.option("--targets", type=int, metavar="N", help="Default: 1.")
@click.option("--frames", type=int, metavar="N", help="Default: 61.")
@click.option("--size", type=int, metavar="PX", help="The side of a frame. Default: 101.")
@click.option("--planets", type=int, metavar="N", help="In each target. Default: 1.")
@click.option("--noise", type=click.Choice(["calm", "windy"]), help="Default: calm.")
@options.computing
def simulate(**given: Any) -> None:
    """Write simulated targets, their manifest and their planets."""
    arguments = Arguments(given)
    with arguments.cluster():
        click.echo(f"Manifest: {llsg.simulate_survey(**arguments.rest)}")


@click.command()
@options.output()
@options.methods(several=True)
@click.option("--realizations", type=int, metavar="N", help="Trials of each method. Default: 400.")
@click.option("--noise-range", type=float, nargs=2, metavar="LOW HIGH", help="Default: 0.5 5.")
@click.option("--flux-range", type=float, nargs=2, metavar="LOW HIGH", help="In the cube's units.")
@options.annuli
@options.target
@options.computing
def roc(**given: Any) -> int:
    """Compare methods on fake companions."""
    arguments = Arguments(given)
    methods, target = arguments.methods(), arguments.target()
    with arguments.cluster(campaign=True):
        result = llsg.roc(target, methods=methods, **arguments.rest)
    formats = dict.fromkeys(("auc", "distance", "tpr_at_snr_5", "tpr_at_1pct_fpr"), ".3f")
    rows = [
        {"method": label}
        | {name: (found[name] or {}).get("value", float("nan")) for name in formats}
        for label, found in (result.summary["overall"] or {}).get("methods", {}).items()
    ]
    show_table(rows, {"method": ""} | formats, len(rows))
    return _end(result)


@click.command()
@options.output()
@options.methods()
@click.option("--false-alarm-prob", type=float, metavar="P", help="Of a detection. Default: 0.01.")
@click.option("--trials", type=int, metavar="N", help="At each separation. Default: 40.")
@options.annuli
@options.target
@options.computing
def limits(**given: Any) -> int:
    """Find the fluxes that are recovered 50% and 95% of the time."""
    arguments = Arguments(given)
    method, target = arguments.method(), arguments.target()
    with arguments.cluster(campaign=True):
        result = llsg.limits(target, method=method, **arguments.rest)
    formats = {"separation_px": ".1f", "flux_50": ".4g", "flux_95": ".4g"}
    show_table(result.limits, formats, len(result.limits))
    return _end(result)


def _stage(name: str, flag: bool | None, settings: Any) -> Any:
    """Return a stage's settings from the config file, unless its flag turns it off."""
    if isinstance(settings, str):
        try:
            settings = click.BOOL(settings)
        except click.BadParameter:
            raise llsg.InputError(
                f"{name}: needs true, false or settings, not {settings!r}"
            ) from None
    return settings if flag is None else flag and (settings or True)


@click.command()
@click.argument("manifest", type=options.PATH)
@options.output(required=False)
@options.methods(several=True)
@click.option("--with-roc/--without-roc", default=None, help="A ROC campaign on each target.")
@click.option("--with-limits/--without-limits", default=None, help="The limits of each target.")
@click.option("--roc", type=click.UNPROCESSED, hidden=True)
@click.option("--limits", type=click.UNPROCESSED, hidden=True)
@click.option(
    "--dry-run", is_flag=True, help="Check the rows and estimate the cost; write nothing."
)
@options.computing
def survey(with_roc: bool | None, with_limits: bool | None, dry_run: bool, **given: Any) -> int:
    """Search every target of a manifest.

    The settings of the stages go under `roc:` and `limits:` in the --config file.
    """
    given["roc"] = _stage("roc", with_roc, given["roc"])
    given["limits"] = _stage("limits", with_limits, given["limits"])
    arguments = Arguments(given)
    methods = arguments.methods()
    if dry_run:
        arguments.rest.pop("output", None)
        click.echo(
            plan := llsg.plan_survey(methods=methods, memory=arguments.memory, **arguments.rest)
        )
        return bool(plan.problems)
    if given["output"] is None:
        raise click.UsageError("Missing option '-o' / '--output'.")
    with arguments.cluster(campaign=True):
        result = llsg.survey(methods=methods, **arguments.rest)
    show_table(result.candidates, {"name": ""} | CANDIDATES)
    return _end(result)


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
def status(folder: Path) -> None:
    """Show how far a campaign has come."""
    click.echo(llsg.status(folder))


@click.command("job-script")
@click.argument("cluster_file", metavar="FILE.yaml", type=options.PATH)
@options.resources
def job_script(**given: Any) -> None:
    """Print the job script of a cluster file, and submit nothing."""
    click.echo(llsg.job_script(**given))


COMMANDS = [demo, simulate, roc, limits, survey, status, job_script]
