"""Peak memory, time and event-file size of `predict`, at ten times the images and the budget."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from torch import nn

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from lightning_bandits import load_run
from scripts.experiments import REPO

SIDE = 32


def tiny_victim() -> nn.Module:
    return nn.Sequential(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(3 * (SIDE // 4) ** 2, 10))


def measure(root: Path, output: Path, images: int, budget: int, epsilon: float) -> None:
    flags = {
        "config": "linf_td", "output": output, "data.root": root, "data.labels": "predicted",
        "data.limit": images, "data.batch_size": 64, "model.budget": budget,
        "model.threat.epsilon": epsilon, "model.victim": "Factory", "model.victim.size": SIDE,
        "model.victim.factory": "scripts.benchmark_memory.tiny_victim",
    }  # fmt: skip
    command = [sys.executable, "-m", "lightning_bandits", "predict"]
    command += [f"--{name}={value}" for name, value in flags.items()]
    process = subprocess.Popen(command, cwd=REPO, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    summary = load_run(output).summary
    if status or summary is None:
        sys.exit("The run failed.")
    events = sum(path.stat().st_size for path in output.rglob("events.*"))
    print(
        f"| {images:,} | {budget:,} | {summary['fooled']:,} | {usage.ru_maxrss / 1024:,.0f} MB "
        f"| {summary['seconds']:.1f} s | {events / 1024:.0f} kB |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=1000, help="the smaller run's")
    images = parser.parse_args().images
    with tempfile.TemporaryDirectory() as temporary:
        root, rng = Path(temporary, "images"), np.random.default_rng(0)
        root.mkdir()
        for index in range(10 * images):
            Image.fromarray(rng.integers(0, 256, (SIDE, SIDE, 3), "uint8")).save(
                root / f"{index}.png"
            )
        print("| images | budget | fooled | peak memory | time | events |\n" + "| --- " * 6 + "|")
        # At an epsilon of 0 every image uses its whole budget.
        runs = [(images, 20, 0.05), (10 * images, 20, 0.05), (16, 1000, 0), (16, 10_000, 0)]
        for number, settings in enumerate(runs):
            measure(root, Path(temporary, str(number)), *settings)


if __name__ == "__main__":
    main()
