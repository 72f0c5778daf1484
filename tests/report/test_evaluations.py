"""The reports of one evaluation and of several, with their files for a paper."""

import csv
import subprocess

import pytest

from lightning_bandits.__main__ import main
from lightning_bandits.report.escaping import for_csv
from tests import leads
from tests.commands import evaluation, files, verify
from tests.leads import by_command, fooled
from tests.report.browser import program, shown_at


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_commands_gate_and_compare_and_leave_the_baseline_alone(
    lead_data, first_version, tmp_path, capsys
):
    before, new = files(first_version), tmp_path / "=<b>v2"
    earlier = f"--baseline={first_version}", f"--replay={first_version}"
    assert by_command(lead_data, new, *earlier, slope=2.0) == 1
    assert "Gate failed" in capsys.readouterr().out
    assert (evaluation(new)["baseline"]["lost"], verify(new)) == (10, 0)
    assert main(["report", str(new), f"--output={new}/report.html"]) == 2
    assert "What changed since the baseline" in (new / "report.html").read_text()

    assert main(["report", str(first_version), str(new), f"--output={tmp_path}/both.html"]) == 0
    assert "changed by −25.0 points" in capsys.readouterr().out
    changed = rows(tmp_path / "both-images.csv")
    assert [row["id"] for row in changed] == fooled(2.0)[10:]
    _, row = rows(tmp_path / "both-table.csv")
    assert (row["version"], row["difference"], row["replayed"]) == ("'=<b>v2", "-0.25", "10")
    page = shown_at(390, tmp_path / "both.html", tmp_path)
    assert (page["plots"], page["broken"], page["injected"], page["overflows"]) == (2, 0, 0, False)
    assert "=<b>v2 is less robust than v1" in page["text"]
    assert main(["report", str(new), f"--output={first_version}/report.html"]) == 2
    assert files(first_version) == before

    tables = [*tmp_path.glob("both-*.tex"), *first_version.glob("*.tex")]
    plots = [*tmp_path.glob("both-*.pdf"), *first_version.glob("*.pdf")]
    body = [rf"\input{{{path}}}" for path in tables]
    body += [
        rf"\leavevmode\pdfximage width 5cm {{{p}}}\pdfrefximage\pdflastximage\par" for p in plots
    ]
    lines = [r"\documentclass{article}\begin{document}", *body, r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n".join(lines))
    command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert (len(tables), len(plots), done.returncode) == (4, 4, 0), done.stdout
    assert "Overfull" not in done.stdout
    assert not any(b"/Type3" in path.read_bytes() for path in plots)


def test_the_tables_hold_the_stored_figures_and_a_row_for_each_image(first_version):
    figures, (clean, attacked) = evaluation(first_version), rows(first_version / "report-table.csv")
    assert float(clean["robust_accuracy"]) == figures["clean_accuracy"]
    assert [float(attacked[f"robust_accuracy{end}"]) for end in ("", "_low", "_high")] == [
        figures["robust_accuracy"],
        *figures["interval"],
    ]
    images = rows(first_version / "images.csv")
    assert [(row["id"], int(row["label"])) for row in images] == list(
        zip(leads.IDS, leads.LABELS.tolist(), strict=True)
    )
    assert [row["id"] for row in images if row["smallest_epsilon"]] == fooled()
    assert [row["id"] for row in images if row["attack"]] == fooled()
    assert {row["status"] for row in images} == {"fooled", "survived", "misclassified"}


@pytest.mark.parametrize(
    ("text", "safe"),
    [("=1+1", "'=1+1"), ("\t@a", "' @a"), ("-2.png", "'-2.png"), ("a;+b", "a;'+b"), ("a-b", "a-b")],
)
def test_no_text_becomes_a_formula(text, safe):
    assert for_csv(text) == safe
