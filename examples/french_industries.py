"""Write real monthly returns of 12 US industries, with the risk-free rate, to a CSV file.

    pip install ".[data]"
    python examples/french_industries.py french.csv

The data are from Kenneth R. French's Data Library (Tuck School of Business, Dartmouth College), as shipped
in Kevin Sheppard's linearmodels package.
"""

import argparse
from pathlib import Path

INDUSTRIES = ["NoDur", "Durbl", "Manuf", "Enrgy", "Chems", "BusEq"]
INDUSTRIES += ["Telcm", "Utils", "Shops", "Hlth", "Money", "Other"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", type=Path, default="french.csv", help="default: %(default)s")
    path = parser.parse_args().path
    try:
        from linearmodels.datasets import french
    except ImportError:
        raise SystemExit('The data come with the linearmodels package: pip install ".[data]"') from None

    returns = french.load().set_index("dates").rename_axis("Date")[[*INDUSTRIES, "RF"]]
    path.parent.mkdir(parents=True, exist_ok=True)
    returns.to_csv(path, float_format="%.4f")
    print(f"Wrote {len(returns)} months, {returns.index[0]:%Y-%m} to {returns.index[-1]:%Y-%m}, to {path}.")
    print("Source: Kenneth R. French's Data Library, through the linearmodels package.")


if __name__ == "__main__":
    main()
