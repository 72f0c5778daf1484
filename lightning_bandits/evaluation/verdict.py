"""An evaluation's figures in words."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning_bandits.core.threats import LEVELS, as_written
from lightning_bandits.runs.totals import rejections_in_words

TOO_FEW = 10  # queries for an image, up to which a survivor means nothing


def measure(figures: Mapping[str, Any]) -> str:
    """What the figures are of. Without true labels, they are no accuracy."""
    return "robust accuracy" if figures["true_labels"] else "unchanged predictions"


def points(share: float, signed: bool = True) -> str:
    """A difference of two shares, in percentage points."""
    return f"{100 * share:{'+' * signed}.1f}".replace("-", "−")


def as_radius(distance: float) -> str:
    """A small one in 8-bit levels too."""
    return f"{distance:.3g}" + f" ({distance * LEVELS:.3g}/{LEVELS})" * (distance < 0.1)


def verdict(figures: Mapping[str, Any]) -> str:
    """One sentence: what was shown, and against which attacker."""
    victim, threat = figures["victim"], figures["threat"]
    if figures["robust_accuracy"] is None:
        return f"Nothing is known of {victim}: every image ended in an error."
    attacker = "has its weights"
    if not figures["white_box"]:
        attacker = f"sees only its answers and has {_queries(figures['budget'])} for each image"
        attacker += " and other networks to guide them" * bool(figures["surrogates"])
        attacker += ", and replays earlier examples" * bool(figures["replay"])
    low, high = figures["interval"]
    holds, end = "keeps its own prediction", "; these images have no true labels"
    if figures["true_labels"]:
        holds, end = "stays correct", f", down from {figures['clean_accuracy']:.1%} with no attack"
    return (
        f"Under {threat} {as_written(figures['epsilon'])}, against an attacker who {attacker}, "
        f"{victim} {holds} on at most {figures['robust_accuracy']:.1%} of "
        f"{figures['images'] - figures['errors']:,} images (95% interval {low:.1%} to {high:.1%})"
        f"{end}."
    )


def remarks(figures: Mapping[str, Any]) -> Iterator[str]:
    """What is to be known of every evaluation, with or without cautions."""
    if figures["robust_accuracy"] is None:
        return
    budget, black_box = _queries(figures["budget"]), figures["black_box"]["robust_accuracy"]
    yield "This is an upper bound: a stronger attack may fool more images."
    if rejected := rejections_in_words(figures):
        yield (
            f"The victim rejected {rejected} of the black-box attack. A rejection counts neither "
            "as correct nor as fooled."
        )
    if guides := figures["surrogates"]:
        yield f"The black-box attack was guided by {', '.join(guides)}."
    if figures["white_box"] and black_box is not None:
        means = "Without the weights" if guides else "From answers alone"
        yield f"{means}, with {budget} for each image, {black_box:.1%} are left."
    elif forecast := figures["forecast"]:
        yield (
            f"An attacker who has the weights would probably leave about "
            f"{forecast['robust_accuracy']:.0%}. That is only an estimate."
        )
    elif reason := figures["forecast_withheld"]:
        yield f"There is no estimate for an attacker who has the weights: {reason}."
    if nothing := showed_nothing(figures):
        yield nothing
    elif late := figures["late_successes"]:
        yield (
            f"Successes were still coming: {late:,} came in the last quarter of the {budget}. A "
            "larger `budget` with the same `output` extends the evaluation: only the survivors "
            "start again."
        )
    elif black_box:
        yield f"No success came in the last quarter of the {budget}."
    if figures["errors"]:
        low, high = figures["range"]
        yield f"Errors on {figures['errors']:,} images leave it open from {low:.1%} to {high:.1%}."
    yield from _of_extra_stages(figures)
    if (baseline := figures["baseline"]) and baseline["interval"]:
        yield change_in_words(baseline)


def replay_in_words(replay: Mapping[str, Any]) -> str:
    return (
        f"The examples of {replay['name']} fooled {replay['successes']:,} images, of which the "
        f"fresh attacks missed {replay['only_replayed']:,}."
    )


def _of_extra_stages(figures: Mapping[str, Any]) -> Iterator[str]:
    if figures["replay"]:
        yield replay_in_words(figures["replay"])
    if smallest := figures["smallest_epsilon"]:
        means = {"white_box_budget": "gradients", "black_box_budget": "queries"}
        spent = " and ".join(f"{smallest[k]:,} {unit}" for k, unit in means.items() if smallest[k])
        median = "" if smallest["median"] is None else as_radius(smallest["median"])
        yield (
            f"With {spent} more for each image, {smallest['found']:,} of the "
            f"{smallest['images']:,} attacked images have an example at some radius."
        ) + f" The median smallest ε is at most {median}." * bool(median)


def change_in_words(baseline: Mapping[str, Any]) -> str:
    """From the figures of a comparison that had images."""

    def by(found: Mapping[str, Any]) -> str:
        low, high = map(points, found["interval"])
        return f"{points(found['difference'])} points (95% interval {low} to {high})"

    fresh = baseline["without_replay"]
    extras = {"replay": "replay", "smallest_epsilon": "search for the smallest ε"}
    left_out = " and ".join(extras.get(kind, kind) for kind in baseline.get("left_out", ()))
    apart = (
        f" The baseline counts as {baseline['robust_accuracy']:.1%} here, without its {left_out}, "
        "which this evaluation lacks."
    )
    alone = fresh and by(fresh) != by(baseline)
    return (
        (
            f"Against {baseline['name']}, robust accuracy changed by {by(baseline)}: of "
            f"{baseline['images']:,} images, {baseline['lost']:,} were lost and "
            f"{baseline['gained']:,} gained."
        )
        + (f" By the fresh attacks alone, it changed by {by(fresh)}." if alone else "")
        + apart * bool(left_out)
    )


def spent(figures: Mapping[str, Any]) -> str:
    """The queries, each kind apart."""
    others = {
        "the survivors' earlier attempts": figures["earlier_queries"],
        "the replay": figures["replay"] and figures["replay"]["queries"],
        "the smallest ε": figures["smallest_epsilon"] and figures["smallest_epsilon"]["queries"],
        "the forecast": figures["forecast_queries"],
    }
    apart = ", ".join(f"{count:,} for {name}" for name, count in others.items() if count)
    said = f"The black-box attack sent {figures['total_queries']:,} queries in all."
    return said + f" Apart from those, there were {apart}." * bool(apart)


def showed_nothing(figures: Mapping[str, Any]) -> str | None:
    """Says so, if images survived the black-box attack and that is no sign of robustness."""
    if not figures["black_box"]["robust_accuracy"]:
        return None
    if figures["budget"] <= TOO_FEW:
        return f"The black-box attack showed nothing: it had only {_queries(figures['budget'])}."
    return (
        None if figures["successes"] else "The black-box attack showed nothing: it fooled no image."
    )


def gate_in_words(figures: Mapping[str, Any]) -> list[str]:
    """One line, or none if no gate was asked for."""
    return [f"Gate {figures['gate']}. {figures['gate_reason']}"] if figures["gate"] else []


def _queries(count: int) -> str:
    return "1 query" if count == 1 else f"{count:,} queries"
