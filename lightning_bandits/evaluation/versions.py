"""Compares the evaluations of two versions of a model, image by image."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from lightning_bandits.errors import InputError
from lightning_bandits.evaluation.figures import Figures
from lightning_bandits.evaluation.findings import Findings, Identities
from lightning_bandits.evaluation.results import ATTACKS, FRESH, Kind, findings, of_kind
from lightning_bandits.evaluation.subject import Subject
from lightning_bandits.runs.intervals import Interval, paired_difference
from lightning_bandits.runs.records import class_name


class Change(NamedTuple):
    """From a baseline to a new version, over the images that ended in an error in neither."""

    baseline: Findings
    new: Findings
    before: dict[str, bool]  # whether each image was robust
    after: dict[str, bool]
    unknown: int  # images that were robust, and now end in an error

    @classmethod
    def between(
        cls, baseline: Findings, new: Findings, kinds: Collection[Kind] = ATTACKS
    ) -> "Change":
        """An extra attack that only the baseline had is left out, or it would hide a loss."""
        require_comparable(baseline, new.subject, new.identities, new.name)
        left_out = _unshared(baseline, new)
        shared = [kind for kind in kinds if kind not in left_out]
        before, after = _robust(baseline, shared), _robust(new, kinds)
        both = sorted(before.keys() & after.keys())
        unknown = sum(before[id_] for id_ in before.keys() - after.keys())
        before, after = ({id_: each[id_] for id_ in both} for each in (before, after))
        return cls(baseline, new, before, after, unknown)

    @property
    def lost(self) -> list[str]:
        return [id_ for id_, robust in self.before.items() if robust and not self.after[id_]]

    @property
    def gained(self) -> list[str]:
        return [id_ for id_, robust in self.after.items() if robust and not self.before[id_]]

    def difference(self, unknown_are_lost: bool = False) -> Interval | None:
        """The new version's robust accuracy less the baseline's."""
        more = self.unknown * unknown_are_lost
        return paired_difference(len(self.gained), len(self.lost) + more, len(self.before) + more)

    @property
    def without_replay(self) -> "Change | None":
        """By fresh attacks alone. None if that is this change itself."""
        replayed = self.new.figures["replay"] is not None
        return self.between(self.baseline, self.new, FRESH) if replayed else None

    @property
    def same_victim(self) -> bool:
        """A hash covers the weights but not the code, so each image must end alike too."""
        old, new = self.baseline, self.new
        if not old.subject.version.seems(new.subject.version):
            return False
        if (chances := _chances(old)) and chances == _chances(new):
            white_box = _has_white_box(old) and _has_white_box(new)
            both: list[Kind] = ["black_box", "white_box"] if white_box else ["black_box"]
            return _robust(old, both) == _robust(new, both)
        return self.before == self.after

    @property
    def may_be_same_victim(self) -> bool:
        """Whether the attack's settings could explain all that tells the versions apart."""
        old, new = self.baseline, self.new
        return old.subject.version.seems(new.subject.version) and _chances(old) != _chances(new)

    @property
    def left_out(self) -> list[Kind]:
        """The baseline's attacks that `before` doesn't count."""
        return _unshared(self.baseline, self.new)

    @property
    def weaker(self) -> list[str]:
        """What the attack on the new version lacked."""
        return list(shortfalls(self.baseline, self.new.subject, _has_white_box(self.new)))

    @property
    def stronger(self) -> list[str]:
        """What the attack on the baseline lacked."""
        return list(shortfalls(self.new, self.baseline.subject, _has_white_box(self.baseline)))

    def by_class(self) -> list[Figures]:
        """The classes in which an image changed, from the greatest loss on."""
        labels = {id_: self.new.by_id[id_].record["label"] for id_ in self.before}
        images, lost, gained = (
            Counter(map(labels.get, ids)) for ids in (labels, self.lost, self.gained)
        )
        names = self.new.subject.class_names or self.baseline.subject.class_names
        rows = (
            {"label": label, "name": class_name(names, label), "images": images[label]}
            | {"lost": lost[label], "gained": gained[label]}
            for label in lost | gained
        )
        return sorted(rows, key=lambda row: (row["gained"] - row["lost"], row["label"]))

    def figures(self) -> Figures:
        """`baseline` in `evaluation.json`."""
        found, fresh = self.difference(), self.without_replay
        return {
            "name": self.baseline.name,
            "robust_accuracy": found and sum(self.before.values()) / len(self.before),
            "images": len(self.before),
            "lost": len(self.lost),
            "gained": len(self.gained),
            "difference": found and found.value,
            "interval": found and list(found[1:]),
            "left_out": self.left_out,
            "same_victim": self.same_victim,
            "without_replay": fresh and _briefly(fresh.difference()),
        }


def _unshared(baseline: Findings, new: Findings) -> list[Kind]:
    """A replay of the baseline itself holds the examples that the baseline replayed."""
    theirs, ours = baseline.figures["replay"], new.figures["replay"]
    lacks: dict[Kind, Any] = {
        "replay": theirs and not (ours and ours["tag"] in (theirs["tag"], baseline.tag)),
        "smallest_epsilon": baseline.figures["smallest_epsilon"]
        and not new.figures["smallest_epsilon"],
    }
    return [kind for kind, lacking in lacks.items() if lacking]


def _chances(evaluation: Findings) -> object:
    """All that decides the black-box attack's outcomes on one victim. None if it is random."""
    subject, stages = evaluation.subject, of_kind(evaluation.results, "black_box")
    if not subject.version.answers or subject.version.answers.randomised:
        return None
    return subject.seed, list(subject.surrogates), [(r.epsilon, r.budget) for r in stages]


def _briefly(found: Interval | None) -> Figures | None:
    return {"difference": found.value, "interval": list(found[1:])} if found else None


def _robust(evaluation: Findings, kinds: Collection[Kind]) -> dict[str, bool]:
    found = findings(evaluation.results, evaluation.subject.epsilon, kinds)
    statuses = {id_: finding.record["status"] for id_, finding in found.items()}
    return {id_: status == "survived" for id_, status in statuses.items() if status != "error"}


def _has_white_box(evaluation: Findings) -> bool:
    return evaluation.figures["white_box"] is not None


def shortfalls(other: Findings, subject: Subject, white_box: bool) -> Iterator[str]:
    """The ways in which an attack is weaker than that of the `other` evaluation."""
    if subject.budget < other.subject.budget:
        yield f"a `budget` of {subject.budget:,} in place of {other.subject.budget:,}"
    if _has_white_box(other) and not white_box:
        yield "no white-box stage"
    if other.subject.surrogates and not subject.surrogates:
        yield f"no guides in place of {', '.join(other.subject.surrogates)}"


def require_comparable(baseline: Findings, new: Subject, images: Identities, name: str) -> None:
    """Refuses another threat, and other images or labels. `name` is that of the new evaluation."""
    old, cause = baseline.subject, None
    if not (old.true_labels and new.true_labels):
        cause = f"{name if old.true_labels else baseline.name} has no true labels"
    elif old.threat_in_words != new.threat_in_words or abs(old.epsilon - new.epsilon) > 1e-7:
        cause = f"the threats differ, {new.threat_in_words} against {old.threat_in_words}"
    elif old.mask != new.mask:
        cause = "the threats differ in their masks"
    elif other := other_images(baseline, new, images):
        cause = f"the images differ: {other}"
    if cause:
        raise InputError(
            f"Can't compare {name} with {baseline.name}, since {cause}. Evaluate both versions "
            "under one threat, on the same images, with their true labels."
        )


def other_images(earlier: Findings, new: Subject, images: Identities) -> str | None:
    """The first way in which these images aren't those of the earlier evaluation."""
    known, shape = earlier.identities, list(earlier.subject.shape)
    if shape != list(new.shape):
        return f"their shape is {list(new.shape)}, and was {shape}"
    if apart := sorted(known.keys() ^ images.keys()):
        return (
            f"there are {len(images):,} against {len(known):,}, and the id {apart[0]} is in one "
            "set alone (a random sample follows the seed, and a Dataset's ids are its row numbers)"
        )
    for id_, (label, digest) in images.items():
        if None not in (digest, known[id_][1]) and digest != known[id_][1]:
            return (
                f"{id_} has other pixels, as another file, resize, crop or rounding would give it"
            )
        if None not in (label, known[id_][0]) and label != known[id_][0]:
            return f"{id_} has the label {label}, and had {known[id_][0]}"
    return None
