"""Rerun the study, draw its figures, and print its tables."""

import argparse
from pathlib import Path

from study.claims import summary, verdicts
from study.figures import draw
from study.runs import run_all


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=20, help="runs of each variant")
    parser.add_argument("--iterations", type=int, default=1000, help="in each run")
    parser.add_argument(
        "--out", type=Path, default=Path("outputs/study"), help="for the figures and tables.md"
    )
    args = parser.parse_args()
    if args.seeds < 1 or args.iterations < 10:
        parser.error("the measures need at least 1 seed and 10 iterations")
    args.out.mkdir(parents=True, exist_ok=True)
    study = run_all(args.seeds, args.iterations)
    tables = f"{verdicts(study)}\n\n{summary(study)}\n"
    (args.out / "tables.md").write_text(tables, encoding="utf-8")
    draw(study, args.out)
    print(f"{tables}\nThe figures and these tables are in {args.out}.")


if __name__ == "__main__":
    main()
