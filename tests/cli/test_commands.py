import json
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import llsg_dask as llsg

FILES = ["cube.fits", "--angles", "angles.fits", "--psf", "psf.fits"]


@pytest.fixture(autouse=True)
def folder(empty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "cube", "angles", "psf":
        fits.writeto(f"{name}.fits", getattr(empty, name))
    return tmp_path


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_help_imports_no_numerical_library():
    script = "import sys, llsg_dask.cli._main as m; m.run(['roc', '--help']); print(*sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.split()
    assert "--realizations" in words and not {"numpy", "dask", "pydantic"} & set(words)


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(llsg, name).__doc__ for name in llsg.__all__)


def test_ingest_inject_and_reduce(cli, folder):
    assert "30 frames of 61 x 61" in cli("info", *FILES)[1]
    assert cli("ingest", *FILES, "-o", "t.zarr")[0] == 0
    assert (
        cli("inject", "t.zarr", "--separation", 20, "--pa", 90, "--flux", 400, "-o", "f.zarr")[0]
        == 0
    )
    status, out, _ = cli("reduce", "f.zarr", "--rank", 4, "-o", "out")
    first = summary(folder / "out")["candidates"][0]
    assert status == 0 and out.endswith("Report: out/report.html\n")
    assert (first["x"], first["y"]) == pytest.approx((10, 30), abs=0.5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["gone.fits"], ["gone.fits", "no such file"]),
        (["cut.fits", *FILES[1:]], ["cut.fits", "truncated"]),
        (["cube.fits", "--angles", "few.txt", "--fwhm", 4], ["few.txt", "3 angles", "30 frames"]),
        ([*FILES, "--rank", 30], ["cube.fits", "rank 30"]),
        ([*FILES, "--method", "llsg:rnak=3"], ["rnak", "'rank'"]),
        ([*FILES, "--method", "paco", "--rank", 3], ["paco", "rank"]),
        ([*FILES, "--method", "pca", "--components"], ["components", "pca"]),
        ([*FILES, "--config", "typo.yaml"], ["typo.yaml", "'sparsity'"]),
        ([*FILES, "--config", "value.yaml"], ["value.yaml", "center"]),
        ([*FILES, "--rnak", 3], ["--rnak", "--rank"]),
        ([*FILES, "--seed", -1], ["seed"]),
        ([*FILES, "--workers", 0], ["workers"]),
        ([*FILES, "-o", "mine"], ["mine", "something else"]),
        ([*FILES, "-o", "psf.fits"], ["psf.fits", "is a file"]),
        ([*FILES, "-o", "psf.fits/out"], ["psf.fits"]),
    ],
)
def test_bad_input_is_one_line_and_nothing_is_touched(cli, folder, arguments, words):
    (folder / "cut.fits").write_bytes((folder / "cube.fits").read_bytes()[:9000])
    (folder / "mine").mkdir()
    texts = {"few.txt": "1\n20\n30", "typo.yaml": "sparcity: 2", "value.yaml": "center: [1]"}
    for name, text in (texts | {"mine/frame.fits": "precious"}).items():
        (folder / name).write_text(text)
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    status, _, err = cli("reduce", "-o", "out", *arguments)
    assert status == 2 and err.count("\n") == 1 and all(word in err for word in words)
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


def test_little_rotation_says_from_which_radius_to_trust(cli):
    np.savetxt("slow.txt", np.linspace(0, 12, 30))
    status, _, err = cli("reduce", "cube.fits", "--angles", "slow.txt", "--fwhm", 4, "-o", "out")
    assert status == 0 and "warning: " in err and "beyond a radius of 19 px" in err


@pytest.mark.parametrize(
    ("flags", "rank"), [([], 3), (["--rank", 5], 5), (["--method", "pca:rank=6"], 6)]
)
def test_a_config_file_has_paths_of_its_own_and_flags_win(cli, folder, flags, rank):
    (folder / "sub").mkdir()
    (folder / "sub/c.yaml").write_text(
        "method: pca\nrank: 3\nangles: ../angles.fits\nfwhm: 4\ncenter: [30, 30.5]\noutput: out\n"
    )
    assert cli("reduce", "cube.fits", "--config", "sub/c.yaml", *flags)[0] == 0
    found = summary(folder / "sub/out")
    assert (found["method"]["rank"], found["target"]["center"]) == (rank, [30, 30.5])


@pytest.mark.parametrize("masks", ["[[50, 30]]", "[50, 30]", "50 30", "\n - 50, 30"])
def test_lists_in_a_campaign_file(cli, folder, masks):
    (folder / "c.yaml").write_text(
        f"methods: [median, 'pca:rank=2']\nseparations: [2, 3]\nrealizations: 8\nmasks: {masks}\n"
    )
    assert cli("roc", *FILES, "--config", "c.yaml", "--cluster", "none", "-o", "out")[0] == 0
    settings = summary(folder / "out")["settings"]
    assert (settings["separations"], settings["masks"]) == ([2, 3], [[50, 30]])
    assert "finished, 16 trials done, 0 failed, 0 left" in cli("status", "out")[1]


def test_a_survey_with_a_failed_target_exits_with_1(cli, folder, empty):
    (folder / "m.csv").write_text(f"name,cube\ngood,{empty.path}\nbad,gone.fits\n")
    (folder / "c.yaml").write_text("roc:\n  realizations: 4\n  separations: 2, 3\nlimits: no\n")
    status, out, _ = cli("survey", "m.csv", "--dry-run")
    assert status == 1 and "bad: " in out and "core-hours" in out
    status, _, err = cli("survey", "m.csv", "-o", "out", "--cluster", "none", "--config", "c.yaml")
    assert (
        status == 1 and "bad failed" in err and list(summary(folder / "out")["stages"]) == ["roc"]
    )
