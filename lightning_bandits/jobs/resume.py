"""Starts a run folder, or takes one up again if nothing that alters results has changed."""

from collections.abc import Collection
from typing import Any

from lightning_bandits.core.threats import LEVELS
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.runs import records
from lightning_bandits.runs.describe import differences
from lightning_bandits.runs.folder import ENTRIES, PARTIAL, Folder, write_settings
from lightning_bandits.runs.load import read_settings
from lightning_bandits.runs.records import Record

# These change how fast results come, or which of them do, but no image's result.
FREE = (
    "cosine", "data.limit", "data.sample", "data.batch_size", "data.num_workers",
    "data.allow_low_accuracy", "trainer.devices", "trainer.num_nodes",
    "model.victim.timeout", "model.victim.max_retries", "model.victim.max_batch_size",
    "model.victim.requests_per_second", "model.victim.token_env", "model.victim.binary",
)  # fmt: skip
SAMPLED = 8  # finished images that are read again, to notice files that were replaced


def stored_config(folder: Folder) -> dict[str, Any] | None:
    """The config of the run in this folder, or None if a new run may start here."""
    if folder.manifest.exists():
        started = folder.config.exists() or folder.results().exists()
        return read_settings(folder)[1] if started else None
    for name in ENTRIES:
        if (folder.path / name).exists():
            raise InputError(
                f"{folder.path} is not a run folder, but it holds {name}, which a run would "
                "overwrite. Choose another --output."
            )
    return None


def require_same_settings(folder: Folder, stored: dict[str, Any], config: dict[str, Any]) -> None:
    changed = [
        f"--{name} was {old}, and is now {new}."
        for name, old, new in differences(stored, config)
        if name not in FREE
    ]
    if changed:
        fix = f"Resume it with --config {folder.config}, or choose another --output."
        raise InputError("\n".join([f"{folder.path} holds another run.", *changed, fix]))


def require_same_inputs(
    folder: Folder, manifest: dict[str, Any], data: ImageNetDataModule, finished: list[Record]
) -> None:
    """The settings may be the same while the files that they name are not."""

    def refuse(cause: str) -> InputError:
        return InputError(
            f"{folder.path} holds another run: {cause}. "
            "Put that back to resume, or choose another --output."
        )

    if read_settings(folder)[0]["victim"]["fingerprint"] != manifest["victim"]["fingerprint"]:
        raise refuse("the weights behind --model.victim have changed")
    items = {item.id: item for item in data.items}
    for record in finished:
        if (item := items.get(record["id"])) is None:
            raise refuse(
                f"{record['id']} is finished there, but --data.limit, --data.sample or the files "
                "in --data.root now leave it out"
            )
        if item.label is not None and record["label"] not in (None, item.label):
            raise refuse(f"--data.labels gave {item.id} label {record['label']}, now {item.label}")
    digests = {r["id"]: r["clean_digest"] for r in finished if r.get("clean_digest")}
    sample = list(digests)[:: -(-len(digests) // SAMPLED) or 1]
    for batch in data.batches(sample, SAMPLED):
        for id_, image in zip(batch.ids, batch.images, strict=True):
            if records.digest(image / LEVELS) != digests[id_]:
                raise refuse(f"the image {id_} in --data.root has changed")


def begin(
    folder: Folder, manifest: dict[str, Any], config: dict[str, Any], pending: Collection[str]
) -> None:
    """Readies the folder for an attempt at the images in `pending`. The caller holds its lock."""
    folder.summary.unlink(missing_ok=True)
    if folder.config.exists():
        for path in folder.path.rglob(f"*{PARTIAL}"):
            path.unlink()
    write_settings(folder, manifest, config)
    records.merge(folder, without=pending)
