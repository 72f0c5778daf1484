"""Whether an evaluation shows that robust accuracy reaches a threshold, or a baseline's."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from lightning_bandits.core.judge.cautions import Caution
from lightning_bandits.evaluation.figures import Figures
from lightning_bandits.evaluation.findings import Findings
from lightning_bandits.evaluation.request import Request
from lightning_bandits.evaluation.verdict import points, showed_nothing
from lightning_bandits.evaluation.versions import Change

LOWER = 0.1  # how far a forecast must lie under the figure for a caution

_NOT_HAMPERING = {"white_box", "targeted", "errors", "spare_class"}
# These don't count for an attacker who sees only answers, and those no better than ours does.
_OF_THE_ANSWERS = {"labels_only", "cut_down_scores", "forecast_lower"}
_OUTCOMES = ("failed", "inconclusive", "passed")  # of two gates, the earlier one counts
_SLACK = 1e-12  # so that a threshold of 0.3 is met by 3 of 10

_WAYS = {
    "errors": "fix the errors' cause, and give the same command again",
    "forecast_lower": "evaluate the PyTorch model, so that the white-box attack runs, or if your "
    "attacker sees only answers, set `white_box` to false",
    "showed_nothing": "raise `budget`, or evaluate the PyTorch model",
    "still_falling": "raise `budget`, or evaluate the PyTorch model",
    "no_public_networks": "fill the Hugging Face cache or connect to the hub, and evaluate into a "
    "new folder",
    "rejected_queries": "evaluate the PyTorch model, so that the white-box attack runs",
    "history": "evaluate the PyTorch model, so that the white-box attack runs",
    "masked_gradients": "evaluate the model without the step that hides its gradients",
}
_USUAL_WAY = (
    "evaluate a PyTorch model that returns its logits, so that the white-box attack runs, or "
    "remove the cause of each caution"
)


def is_under(value: float, least: float) -> bool:
    return value + _SLACK < least


def judge(found: Findings, request: Request) -> Findings:
    """With the gate, the request, and the cautions that rest on them, among its figures."""
    figures, least = found.figures, request.min_robust_accuracy
    figures = figures | {"cautions": [*figures["cautions"], *_cautions(figures, least)]}
    if source := request.replay:
        figures["replay"] = {"name": source.name, "tag": source.tag} | figures["replay"]
    gates = [] if least is None else [_gate(figures, request, least)]
    change = request.baseline and Change.between(request.baseline, replace(found, figures=figures))
    gates += [_against_baseline(change, request)] if change else []
    gates.sort(key=lambda gate: _OUTCOMES.index(gate[0]))
    decided = {
        "gate": gates[0][0] if gates else None,
        "gate_reason": " ".join(reason for _, reason in gates) or None,
        "min_robust_accuracy": least,
        "baseline": change and change.figures() | {"tolerance": request.tolerance},
        "accepted": list(request.accept),
        "white_box_asked": request.white_box,
    }
    return replace(found, figures=figures | decided)


def meets_threshold(stored: Figures) -> bool:
    """Whether stored figures pass their own `min_robust_accuracy`, if they have one."""
    if (least := stored["min_robust_accuracy"]) is None:
        return True
    request = Request(stored["white_box_asked"], least, stored["accepted"] or ())
    figures = stored | {"cautions": [*stored["cautions"], *_cautions(stored, least)]}
    return _gate(figures, request, least)[0] == "passed"


def _cautions(figures: Figures, least: float | None) -> Iterator[Caution]:
    """Those that say why the figure may be too high, where no white-box attack vouches for it."""
    figure = figures["robust_accuracy"]
    if not figure or _has_sound_white_box(figures):
        return
    if figures["forecast"]:
        estimate = figures["forecast"]["robust_accuracy"]
        if _straddles(estimate, figure, least or 0) or estimate <= figure - LOWER + _SLACK:
            text = (
                f"By an estimate, an attacker who has the weights would leave about "
                f"{estimate:.0%}, where ours left {figure:.0%}."
            )
            yield Caution(code="forecast_lower", text=text)
    elif nothing := showed_nothing(figures):
        text = f"{nothing} The model may be far less robust than it looks."
        yield Caution(code="showed_nothing", text=text)
    elif least is not None:
        # The late successes are those of a quarter of the budget.
        late, judged = figures["late_successes"], figures["images"] - figures["errors"]
        if _straddles(figure - 4 * late / judged, figure, least):
            text = (
                "The attack was still fooling images. At its last rate, as many queries again "
                f"would take the figure under {least:.1%}."
            )
            yield Caution(code="still_falling", text=text)


def _straddles(estimate: float, figure: float, least: float) -> bool:
    return is_under(estimate, least) and not is_under(figure, least)


def _gate(figures: Figures, request: Request, least: float) -> tuple[str, str]:
    figure, threshold = figures["robust_accuracy"], f"the threshold of {least:.1%}"
    if figure is None:
        return "inconclusive", f"Every image ended in an error. For a verdict, {_WAYS['errors']}."
    if is_under(figure, least):
        return "failed", f"Robust accuracy is at most {figure:.1%}, under {threshold}."
    return _weigh(
        _doubts(figures, request, least),
        request,
        passed=f"No attack took robust accuracy under {threshold}.",
        doubted=f"The figure of {figure:.1%} meets {threshold}, but may be too high",
    )


def _against_baseline(change: Change, request: Request) -> tuple[str, str]:
    if (found := change.difference()) is None:
        return (
            "inconclusive",
            f"Errors leave no image to compare. For a verdict, {_WAYS['errors']}.",
        )
    tolerance = f"the tolerance of {points(request.tolerance, signed=False)} points"
    if found.high < 0:
        harder = f" The baseline's attack was weaker, with {' and '.join(change.stronger)}."
        said = "Robust accuracy is lower than the baseline's, by more than chance explains."
        fresh = (unreplayed := change.without_replay) and unreplayed.difference()
        said += " That rests on the replay." * bool(fresh and fresh.high >= 0)
        return "failed", said + harder * bool(change.stronger)
    if change.weaker:
        return "inconclusive", (
            f"The attack was weaker than the baseline's: it had {' and '.join(change.weaker)}. For "
            "a verdict, give both the same `surrogates`, and choose ones that can guide the attack "
            "on this version."
        )
    if not (same_victim := change.same_victim) and is_under(found.low, -request.tolerance):
        alike = " If this is the baseline's own victim, give both the same seed, radii and budget."
        return "inconclusive", (
            f"The interval allows a loss of {points(-found.low, signed=False)} points against the "
            f"baseline, which is above {tolerance}. For a verdict, evaluate both versions on more "
            f"images, or raise `tolerance`.{alike * change.may_be_same_victim}"
        )
    old, new = (set(_hampering(each.figures, request)) for each in (change.baseline, change.new))
    at_worst = change.difference(unknown_are_lost=True) or found
    errors = bool(change.unknown) and is_under(at_worst.low, -request.tolerance)
    return _weigh(
        [*["errors"] * errors, *sorted(new - old)],
        request,
        passed="This is the baseline's own victim, and no loss is beyond chance."
        if same_victim
        else f"Any loss against the baseline is within {tolerance}.",
        doubted="No loss against the baseline shows, but this figure alone may be too high",
    )


def _weigh(codes: Iterable[str], request: Request, passed: str, doubted: str) -> tuple[str, str]:
    """The outcome of a gate that only these doubts could stop."""
    doubts = list(dict.fromkeys(codes))
    if not (left := [code for code in doubts if code not in request.accept]):
        return "passed", passed + f" You accepted the doubt of {', '.join(doubts)}." * bool(doubts)
    ways = "; and ".join(dict.fromkeys(_WAYS.get(code, _USUAL_WAY) for code in left))
    return "inconclusive", (
        f"{doubted}: see {', '.join(left)}. For a verdict, {ways}. To pass all the same, set "
        f"`accept` to '[{', '.join(doubts)}]'."
    )


def _doubts(figures: Figures, request: Request, least: float) -> Iterator[str]:
    """The codes of what could take the figure under the threshold."""
    if is_under(figures["range"][0], least):
        yield "errors"
    forecast = figures["forecast"]
    for code in _hampering(figures, request):
        if code != "forecast_lower" or is_under(forecast["robust_accuracy"], least):
            yield code


def _hampering(figures: Figures, request: Request) -> list[str]:
    """The codes of the cautions that can stop a gate."""
    if _has_sound_white_box(figures):
        return []
    harmless = _NOT_HAMPERING | (_OF_THE_ANSWERS if request.white_box is False else set())
    harmless |= {"no_public_networks"} if figures["forecast"] or figures["white_box"] else set()
    return [caution["code"] for caution in figures["cautions"] if caution["code"] not in harmless]


def _has_sound_white_box(figures: Figures) -> bool:
    masked = any(caution["code"] == "masked_gradients" for caution in figures["cautions"])
    return figures["white_box"] is not None and not masked
