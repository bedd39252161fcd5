"""The backtest on the real panels: the 40 largest units, the last four years, ``log(assets)``.

Run with OPSCALE_SHARED set. Name panels as arguments to run others.
"""

import sys
import warnings

import pandas as pd
from panels import load

import opscale as ops

PANELS = [
    "US bank penalties",
    "Financial penalties from 1m",
    "Wisconsin fund",
    "Pipeline incidents",
]


def main(panels):
    warnings.simplefilter("ignore", ops.OpscaleWarning)
    rows = {}
    for panel in panels:
        test = ops.validation.backtest(ops.HierarchicalModel("log(assets)"), *load(panel))
        counts = test.exceedances.loc["HierarchicalModel", "observed"]
        rows[panel] = {
            "bank-years": test.nobs,
            **test.table.iloc[0][["vs_own", "vs_own_lower", "vs_own_upper", "vs_assets"]],
            **{f"above {100 * level:g}%": counts[level] for level in (0.9, 0.99, 0.999)},
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(2).to_string())
    print(table[["vs_own", "vs_assets"]].mean().round(3).to_dict())
    print(f"Above the 99% point: {table['above 99%'].sum() / table['bank-years'].sum():.2%}")


if __name__ == "__main__":
    main(sys.argv[1:] or PANELS)
