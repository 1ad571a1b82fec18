"""What describing a match of a million rows costs: balance, Table 1, KS distances, the rows and the report."""

import numpy as np
import pandas as pd
from timing import best

import fastmatch as fm

ROWS, ARMS, COLUMNS = 1_000_000, 3, 10


def main() -> None:
    generator = np.random.default_rng(0)
    x = generator.standard_normal((ROWS, COLUMNS))
    arm = (x @ generator.normal(0, 0.2, (COLUMNS, ARMS)) + generator.gumbel(size=(ROWS, ARMS))).argmax(1)
    data = pd.DataFrame(x).add_prefix("x").assign(arm=arm, y=x.sum(1) + generator.standard_normal(ROWS))
    design = fm.match("arm", list(data.columns[:COLUMNS]), data=data)
    effects = design.estimate("y", correction="linear")
    calls = {
        "balance()": design.balance,
        "Table 1": lambda: str(design.balance().by_arm),
        "by_pair, with the distances": lambda: design.balance().by_pair,
        "matched_data()": design.matched_data,
        "report()": lambda: design.report(effects),
    }
    for name, call in calls.items():
        print(f"{name:30}{best(call, seconds=0, least=3):7.3f} s")


if __name__ == "__main__":
    main()
