"""Recompute the tables and figures of Huang (2017). docs/evidence.md discusses the differences."""

import argparse
from pathlib import Path

from cmpmu import GLM

from . import data, figures, simulations, tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with attendance.csv and cotton_bolls.csv")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    parser.add_argument("--quick", action="store_true", help="simulate 20 times, not 5,000")
    arguments = parser.parse_args()
    runs = 20 if arguments.quick else 5000
    attendance = data.from_mpcmp(arguments.data, "attendance.csv")
    cotton = data.from_mpcmp(arguments.data, "cotton_bolls.csv")

    fits, pictures = {}, {1: figures.pmfs()}
    if attendance is not None:
        fits["days absent"] = GLM.from_formula(data.ATTENDANCE, attendance).fit()
        tables.table_1(fits["days absent"])
    fits["takeover bids"] = GLM.from_formula(data.BIDS, data.bids()).fit()
    tables.table_3(fits["takeover bids"])
    if cotton is not None:
        nested = {
            name: GLM.from_formula(formula, cotton).fit() for name, formula in data.COTTON.items()
        }
        tables.tables_4_and_5(nested)
        fits["cotton bolls"] = nested["V"]
        pictures[3] = figures.cotton_curves(nested["V"], cotton)
    pictures[2] = figures.pit_quantiles(fits)

    arguments.output.mkdir(parents=True, exist_ok=True)
    for number, figure in pictures.items():
        figure.savefig(arguments.output / f"figure_{number}.png", dpi=110)
    print(f"\nFigures {sorted(pictures)} are in {arguments.output}")
    if attendance is not None:
        simulations.table_2(attendance, runs)
    simulations.coverage(runs)


if __name__ == "__main__":
    main()
