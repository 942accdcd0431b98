"""Time tsallis-allocate as a whole command, against importing torch and Lightning in the same run.

Needs the `data` extra. The stocks are simulated, with one common factor.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
PROGRAM = [sys.executable, "-m", "tsallis_torch.cli.allocate"]
LIFE = (
    "--age 45 --wealth 200k --inflation 2.5% --fee 0.3% --compare NoDur=60%,cash=40% "
    "--contribution 20k@..65 --withdrawal 60k@50 --contribution 10k@67.."
)
RETIRED = (
    "--age 65 --wealth 1m --inflation 2.5% --withdrawal flexible@65.. --floor 30k --life-expectancy 87 "
    "--contribution 24k@67.. --contribution 12k@65..:nominal"
)


def seconds(command: list[str], status: int = 0) -> np.ndarray:
    """Return the time that a command takes on the clock, and on the processor."""
    started, before = time.perf_counter(), os.times()
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    if done.returncode != status:
        raise SystemExit(done.stderr)
    return np.array([time.perf_counter() - started, sum(os.times()[2:4]) - sum(before[2:4])])


def write_prices(path: Path, assets: int, months: int = 240) -> str:
    rng = np.random.default_rng(0)
    shocks = 0.15 * rng.standard_normal((months + 1, 1)) + 0.2 * rng.standard_normal((months + 1, assets))
    prices = 100 * (1 + 0.09 / 12 + shocks / 12**0.5).cumprod(0)
    dates = pd.date_range(end="2025-12-31", periods=months + 1, freq="ME", name="Date")
    pd.DataFrame(prices, dates).add_prefix("S").to_csv(path, float_format="%.7g")
    return str(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="WORDS", help="time the rows whose name holds these")
    only = parser.parse_args().only
    peer = np.min([seconds([sys.executable, "-c", "import torch, lightning"]) for _ in range(2)], axis=0)
    print(f"Importing torch and Lightning takes {peer[0]:.1f} s.\n")
    print("| Command | Seconds | CPU seconds | Ratio to the import |\n| --- | --: | --: | --: |")
    with tempfile.TemporaryDirectory() as name:
        folder, french = Path(name), str(Path(name) / "french.csv")
        seconds([sys.executable, "examples/french_industries.py", french])
        goal = ["--target", "8%", "--years", "10", "--out", str(folder / "plan")]
        life = [french, *LIFE.split(), "--out", str(folder / "plan")]
        retired = [french, *RETIRED.split(), "--out", str(folder / "plan")]
        commands = {
            "--help": ["--help"],
            "A bad flag": [french, *goal, "--wealth", "lots"],
            **{
                f"French's 12 industries, {objective}": [french, *goal, "--objective", objective]
                for objective in ("track", "shortfall", "balanced")
            },
            "A life of 45 years": [*life, "--withdrawal", "45k@65..90"],
            "A life of 45 years, with max": [*life, "--withdrawal", "max@65..90"],
            "A retirement with flexible spending": retired,
            "A retirement with flexible spending, --no-backtest": [*retired, "--no-backtest"],
            "1,000 stocks, 240 months, --max-weight 0.2%": [
                write_prices(folder / "capped.csv", 1_000),
                *goal,
                "--max-weight=0.2%",
            ],
            "2,000 stocks, 240 months": [write_prices(folder / "wide.csv", 2_000), *goal],
        }
        for row, flags in commands.items():
            if only in row:
                clock, processor = seconds([*PROGRAM, *flags], status=2 if row == "A bad flag" else 0)
                print(f"| {row} | {clock:.2f} | {processor:.2f} | {clock / peer[0]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
