"""A run folder under the user's own Trainer."""

import os
import time
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_bandits.callbacks.base import find_callback
from lightning_bandits.callbacks.completion import complete, config_of, manifest_of
from lightning_bandits.callbacks.results import ResultsWriter
from lightning_bandits.callbacks.sampling import GradientCosine
from lightning_bandits.errors import InputError
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.fingerprints import StoredFingerprint
from lightning_bandits.runs.folder import write_settings
from lightning_bandits.runs.locks import Locks


class RunFolder(ResultsWriter):
    """Writes a run folder, which `report`, `load_run` and TensorBoard open.

    It holds the gradient cosine too if the Trainer has a `GradientCosine`.

    Args:
        path: A folder that holds no run yet, and that every rank can reach.
        examples: Store the adversarial examples.
    """

    def __init__(self, path: str | os.PathLike[str], examples: bool = True) -> None:
        if not os.fspath(path):
            raise InputError("RunFolder's path is empty. Give a folder.")
        super().__init__(path, examples)
        self._locks = Locks(self.folder)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.attack_of(pl_module)
        self._settings: tuple[dict[str, Any], dict[str, Any]] | None = None
        self._started = time.monotonic()
        refusal = None
        if trainer.is_global_zero:
            try:
                self._claim()
            except (InputError, OSError) as error:
                refusal = str(error)
        if refusal := trainer.strategy.broadcast(refusal):
            raise InputError(refusal)

    def on_attack_start(self, module: AttackModule) -> None:
        cosine = find_callback(module.trainer, GradientCosine) is not None
        precision = module.trainer.precision.partition("-")[0]
        config = config_of(
            module, module.data, module.trainer, module.seed, precision, cosine, self.examples
        )
        self._settings = manifest_of(module), config
        if module.trainer.is_global_zero:
            write_settings(self.folder, *self._settings)
        super().on_attack_start(module)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = self.attack_of(pl_module)
        module.tally.state = "done"
        module.tally.note_effort(
            module.audit_passes, module.classifier.retries, time.monotonic() - self._started
        )
        known = None
        if self._settings:  # the victim may have proved random since
            self._settings[0]["victim"]["randomised"] = module.auditor.randomised
            known = *self._settings, StoredFingerprint.of(module.auditor.fingerprint)
        shares = module.gather((module.tally, known))
        if known := next((known for _, known in shares if known), None):  # or no rank had an image
            manifest, config, fingerprint = known
            write_settings(self.folder, manifest, config)
            fingerprint.write(self.folder)
            for rank, (tally, _) in enumerate(shares):
                tally.save(self.folder, 1, rank)
            count = sum(tally.images for tally, _ in shares)
            complete(self.folder, manifest, config, module.device, count)
        trainer.strategy.barrier()  # so that any rank may open the folder afterwards

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._locks.release()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._locks.release()

    def _claim(self) -> None:
        path = self.folder.path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Give RunFolder a folder.")
        for name in (self.folder.manifest.name, *self.folder.taken()):
            if os.path.lexists(path / name):
                raise InputError(
                    f"{path} already holds {name}, which this run would overwrite. Give RunFolder "
                    "a new folder. Only the predict command resumes a run."
                )
        self._locks.claim_folder()
