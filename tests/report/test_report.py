import csv
import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

from lightning_bandits.__main__ import main
from lightning_bandits.report.comparison import compare
from tests.commands import predict, records, summary
from tests.toys import write_data

HOSTILE = "=1+1 <img src=x onerror=alert(1)> $a_b$ & 5% | [x]"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    data = write_data(folder, names=[f"{row}<b>&amp;" for row in range(10)])
    paths = [folder / HOSTILE, folder / "nes", folder / "pgd"]
    for path, config in zip(paths, ("linf_td", "linf_nes", "linf_pgd"), strict=True):
        assert predict(data, path, "--model.budget=200", "--model.count=probes", config=config) == 0
    manifest = json.loads((paths[0] / "run.json").read_text())
    manifest["victim"]["class_names"] = [f"<script>{n}</script>" for n in range(5)]
    (paths[0] / "run.json").write_text(json.dumps(manifest))
    return paths


@pytest.fixture(scope="module")
def written(runs):
    page = runs[0].parent / "out/page.html"
    assert main(["report", *map(str, runs), "--output", str(page)]) == 0
    return page


def needed(run):
    return {r["id"]: r["probe_queries"] for r in records(run) if r["status"] == "fooled"}


def test_the_table_agrees_with_each_summary_and_pairs_by_image(runs, written):
    with written.with_name("page-table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == ["Bandits-TD", "NES", "PGD (white-box)"]
    for row, run in zip(rows, runs, strict=True):
        shared = [count for id_, count in needed(run).items() if id_ in needed(runs[1])]
        assert float(row["on_reference"]) == pytest.approx(sum(shared) / len(shared))
        assert float(row["cost"]) == pytest.approx(summary(run)["cost"])
        assert float(row["median"]) == summary(run)["median_queries"]
        assert float(row["failure_rate"]) == pytest.approx(1 - summary(run)["success_rate"])
        assert float(row["cost_ratio"]) == pytest.approx(
            summary(runs[1])["cost"] / summary(run)["cost"]
        )
        assert float(row["cost_low"]) < float(row["cost"]) < float(row["cost_high"])
    assert rows[1]["cost_ratio_low"] == rows[1]["cost_ratio_high"] == "1.0"  # only if paired


def test_any_run_can_be_the_reference(runs):
    assert compare(runs[1:], runs[0]).reference.run.method == "Bandits-TD"


def test_robust_accuracy_is_the_worst_case_for_each_image(runs):
    black_box, every = compare(runs).robustness
    assert every.clean.least.value == 0.9
    assert every.robust.least.value == pytest.approx(
        0.9 - len(needed(runs[0]) | needed(runs[1]) | needed(runs[2])) / 10
    )
    assert black_box.robust.least.value == pytest.approx(
        0.9 - len(needed(runs[0]) | needed(runs[1])) / 10
    )


@pytest.mark.parametrize(
    ("flag", "aspect"),
    [
        ("--model.victim.factory=tests.toys.numpy_net", "victim"),
        ("--model.threat.epsilon=0.04", "threat"),
        ("--model.budget=4", "budget"),
        ("--model.count=all", "counting"),
        ("--data.limit=2", "images"),
    ],
)
def test_runs_that_differ_are_never_mixed_in_silence(
    toy_data, unbroken, tmp_path, capsys, flag, aspect
):
    assert predict(toy_data, tmp_path / "other", flag) == 0
    assert (
        main(
            ["report", str(unbroken), str(tmp_path / "other"), "--output", str(tmp_path / "r.html")]
        )
        == 0
    )
    for text in (capsys.readouterr().out, *(path.read_text() for path in tmp_path.glob("r*.*"))):
        assert re.findall(r"These runs differ in (\w+)", text)[:2] in ([aspect], [aspect] * 2)


def test_runs_that_agree_raise_no_caution(runs):
    assert compare(runs[:2]).cautions == []


def test_an_unfinished_run_is_refused(run_copy):
    (run_copy / "summary.json").unlink()
    assert main(["report", str(run_copy), "--output", str(run_copy / "r.html")]) == 2


def test_names_stay_text_in_each_table(written):
    assert f"\n'{HOSTILE}," in written.with_name("page-table.csv").read_text()
    assert (
        r"=1+1 \<img src=x onerror=alert(1)\> \$a\_b\$ \& 5% \| \[x\]"
        in written.with_name("page-table.md").read_text()
    )
    assert (
        r"\textgreater{} \$a\_b\$ \& 5\% \textbar{} {[}x{]}"
        in written.with_name("page-table.tex").read_text()
    )


PROBE = """<iframe src="page.html" width="{width}" height="800"></iframe><script>onload = () => {{
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  document.body.textContent = "@" + encodeURIComponent(JSON.stringify({{
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    plots: all("#plots img").length, pictures: all("#gallery img").length,
    broken: all("img").filter(i => !i.naturalWidth || !i.src.startsWith("data:")).length,
    injected: all("script, b, link").length,
    ids: all("#images td:first-child").map(c => c.textContent),
    text: page.body.innerText}})) + "@";
}}</script>"""


@pytest.mark.parametrize("width", [1300, 375])
def test_the_page_renders_offline_in_chromium(written, tmp_path, width):
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    shutil.copy(written, tmp_path)
    (tmp_path / "probe.html").write_text(PROBE.format(width=width))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    ).split()
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run(
        [chromium, *flags, (tmp_path / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    found = json.loads(unquote(shown.stdout.split("@")[1]))
    assert (found["overflows"], found["broken"], found["injected"], found["plots"]) == (
        False,
        0,
        0,
        4,
    )
    assert found["pictures"] == 27
    assert found["ids"] == [f"{row}<b>&amp;" for row in range(10)]
    assert HOSTILE in found["text"]
    assert "result: <script>" in found["text"]


def test_each_threat_has_its_own_robust_accuracy_and_a_targeted_run_none(toy_data, tmp_path):
    flags = "--model.threat.epsilon=0.001", "--model.threat.epsilon=0.3", "--model.target=random"
    paths = [tmp_path / str(number) for number in range(3)]
    for path, flag in zip(paths, flags, strict=True):
        assert predict(toy_data, path, flag, config="linf_square") == 0
    found = [row.robust.least.value for row in compare(paths).robustness]
    assert found == [summary(path)["robust_accuracy"] for path in paths[:2]]
    assert found[0] > found[1]
