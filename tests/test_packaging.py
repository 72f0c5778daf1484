import os
import subprocess
import sys
import zipfile

from tests.commands import REPO, predict_flags


def test_a_built_wheel_runs_a_shipped_config_from_any_folder(toy_data, unbroken, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=REPO,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    for name in (
        "py.typed",
        "report/page.html.jinja",
        "report/evaluation.html.jinja",
        "_configs/paper/resnet50.yaml",
        "runs/load.py",
    ):
        assert f"lightning_bandits/{name}" in names
    site = tmp_path / "site"
    install = ["install", "--quiet", "--no-deps", "--no-index", "--target", site, wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    (site / "tests").symlink_to(REPO / "tests")
    subprocess.run(
        [site / "bin/lightning-bandits", *predict_flags(toy_data, "run")],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        check=True,
    )
    assert (tmp_path / "run/results.jsonl").read_text() == (unbroken / "results.jsonl").read_text()
