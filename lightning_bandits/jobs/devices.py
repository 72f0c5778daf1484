"""Chooses between the CPU and CUDA, and says so if a GPU goes unused."""

import logging
import os
import subprocess

import torch

from lightning_bandits.errors import InputError

log = logging.getLogger(__name__)


def accelerator_name(accelerator: object) -> str:
    """A CPU or CUDA: losses need float64, which other accelerators lack."""
    if accelerator not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(f"--trainer.accelerator is auto, cpu or cuda, not {accelerator}.")
    if accelerator == "cpu" or torch.cuda.is_available():
        return "cpu" if accelerator == "cpu" else "cuda"
    cause = _why_unused()
    if accelerator != "auto":
        raise InputError(
            f"{cause or 'This machine has no CUDA device.'} For the CPU, use "
            "--trainer.accelerator cpu."
        )
    if cause:
        log.warning("%s This run is on the CPU, which is far slower.", cause)
    return "cpu"


def _why_unused() -> str | None:
    """Why torch can't use this machine's GPU. None if it has none."""
    if torch.backends.mps.is_available():
        return "This machine's Apple GPU lacks the float64 that the losses need."
    if not (torch.cuda.device_count() or _driver_lists_a_gpu()):
        return None
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "This machine has a GPU, but CUDA_VISIBLE_DEVICES hides it."
    if torch.version.cuda is None:
        return "This machine has a GPU, but this torch has no CUDA. Install a CUDA build of torch."
    return (
        f"This machine has a GPU, but torch can't use it. Update the driver to one for CUDA "
        f"{torch.version.cuda}, or install a torch built for the CUDA that nvidia-smi names."
    )


def _driver_lists_a_gpu() -> bool:
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return listing.stdout.startswith(b"GPU ")
