"""The forecast's probes of an evaluation, kept so that a command given again sends none twice."""

import logging
from collections.abc import Mapping
from pathlib import Path

from lightning_bandits.core.threats import Threat
from lightning_bandits.data.stream import Stream
from lightning_bandits.errors import InputError
from lightning_bandits.evaluation import forecast
from lightning_bandits.runs import schema
from lightning_bandits.runs.folder import read_json, write_json
from lightning_bandits.runs.records import MAX_BYTES, Record, checksum
from lightning_bandits.session import Session

log = logging.getLogger(__name__)

REVISION = 1  # raise it when `forecast.probe` changes, so that no stored record is misread


def stored_probes(
    path: Path, session: Session, images: Stream, threat: Threat, labels: Mapping[str, int]
) -> list[Record]:
    """A record for each image that can be read. Those that `path` lacks are probed and added."""
    known = {record["id"]: record for record in read_probes(path)}
    if missing := [id_ for id_ in labels if id_ not in known]:
        log.info(
            "\nProbing %d images, to estimate what a white-box attack would leave", len(missing)
        )
        wanted = {id_: labels[id_] for id_ in missing}
        known |= {r["id"]: r for r in forecast.probe_all(session, threat, images, wanted)}
        records = list(known.values())
        about = {"revision": REVISION, "checksum": checksum(records)}
        write_json(path, about | {"records": records})
    return [known[id_] for id_ in labels if id_ in known]


def read_probes(path: Path) -> list[Record]:
    """Nothing, if the file is missing, damaged or of another method: the probes are sent again."""
    try:
        stored = read_json(path, schema.Probes, MAX_BYTES)
        sound = stored["checksum"] == checksum(stored["records"])
    except (InputError, KeyError, TypeError):
        return []
    return stored["records"] if sound and stored["revision"] == REVISION else []
