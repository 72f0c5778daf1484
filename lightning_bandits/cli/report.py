"""The `report` command."""

from collections.abc import Sequence
from pathlib import Path

from lightning_bandits.cli.plain import PlainParser
from lightning_bandits.errors import InputError
from lightning_bandits.evaluation.folder import Evaluation
from lightning_bandits.evaluation.layout import IMAGES, PAGE, is_evaluation
from lightning_bandits.report import formats
from lightning_bandits.report.comparison import compare
from lightning_bandits.report.evaluation import in_words, write_report
from lightning_bandits.report.page import write_page
from lightning_bandits.report.versions import Versions


def main(argv: Sequence[str]) -> int:
    parser = PlainParser(
        prog="lightning-bandits report",
        description="Prints a table of runs or of evaluations, and writes one self-contained HTML "
        "page. Beside it go the tables as CSV, Markdown and LaTeX, and the plots as PDF.",
    )
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="FOLDER",
        help="complete runs, to compare attacks; or evaluations, to compare versions of a model",
    )
    parser.add_argument("--output", type=Path, default=Path("report.html"), help="the page")
    parser.add_argument(
        "--reference",
        type=Path,
        metavar="FOLDER",
        help="the one that the others are compared with (default: the first NES run, or the first)",
    )
    options = parser.parse_args(argv)
    page: Path = options.output.expanduser()
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--output is the page's file, such as report.html, not {page}.")
    if page.stem.lower() == Path(PAGE).stem and is_evaluation(page.parent):
        alone = [path.resolve() for path in options.runs] == [page.parent.resolve()]
        # The page's comparison with a baseline can't be written again from this folder.
        if not alone or Evaluation.open(page.parent).findings.figures["baseline"]:
            raise InputError(f"{page} is the evaluation's own report. Choose another --output.")
    if any(map(is_evaluation, options.runs)):
        words, written = _of_evaluations(options.runs, options.reference, page)
    else:
        comparison = compare(options.runs, options.reference)
        words, written = formats.terminal(comparison), write_page(comparison, page)
    print(f"{words}\n\nWrote {page}, and beside it {', '.join(path.name for path in written[1:])}.")
    return 0


def _of_evaluations(
    paths: list[Path], reference: Path | None, page: Path
) -> tuple[str, list[Path]]:
    if reference:
        paths = [reference, *(path for path in paths if path.resolve() != reference.resolve())]
    first, *others = map(Evaluation.open, paths)
    if not others:
        images = page.with_name(f"{page.stem}-{IMAGES}")
        return in_words(first.findings), write_report(first, page, images)
    versions = Versions.compare([each.findings for each in (first, *others)])
    return versions.in_words(), versions.write(page)
