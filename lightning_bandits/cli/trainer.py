"""Which of the Trainer's flags `predict` takes, and what to use in place of the others."""

import inspect

from lightning.pytorch import Trainer

TRAINER_FLAGS = {
    "accelerator", "strategy", "devices", "num_nodes", "precision", "logger", "callbacks",
    "enable_progress_bar", "deterministic", "benchmark", "profiler",
}  # fmt: skip
UNUSED = set(inspect.signature(Trainer).parameters) - TRAINER_FLAGS

_FEWER_IMAGES = "To attack fewer images, use --data.limit, --data.offset or --data.sample."
_SHORTER = "An attack's length is --model.budget, the most queries for one image."
_RESUMING = "Finished images are stored in --output. Give the same --output again to resume."
_INSTEAD = {
    "limit_predict_batches": _FEWER_IMAGES,
    "limit_train_batches": _FEWER_IMAGES,
    "limit_val_batches": _FEWER_IMAGES,
    "limit_test_batches": _FEWER_IMAGES,
    "overfit_batches": _FEWER_IMAGES,
    "fast_dev_run": "For a quick trial, use --data.limit 2 --model.budget 10.",
    "max_steps": _SHORTER,
    "min_steps": _SHORTER,
    "max_epochs": _SHORTER,
    "min_epochs": _SHORTER,
    "max_time": f"Shorten a run with --model.budget or --data.limit, or stop it. {_RESUMING}",
    "default_root_dir": "Everything is written to the run folder, --output.",
    "enable_checkpointing": _RESUMING,
    "model_registry": "Name the model with --model.victim.",
    "accumulate_grad_batches": "The number of images in flight is --data.batch_size.",
    "use_distributed_sampler": "Images are always shared out over --trainer.devices.",
    "inference_mode": "Gradients are taken only for white-box methods and for --cosine.",
    "barebones": "Use --cosine false --examples false --trainer.enable_progress_bar false.",
    "log_every_n_steps": "Points are logged on a fixed grid of queries, up to --model.budget.",
    "plugins": "Use --trainer.precision and --trainer.strategy, or your own Trainer in Python.",
}
_TRAINING = "It concerns training, and an attack trains nothing. Leave it out."

# By dotted name. The last two are flags of LightningCLI's own `predict`.
REFUSED = {f"trainer.{name}": _INSTEAD.get(name, _TRAINING) for name in UNUSED} | {
    "ckpt_path": "Give the victim's weights with --model.victim.checkpoint. " + _RESUMING,
    "return_predictions": "Every outcome is stored in --output.",
}
