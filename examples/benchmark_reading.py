"""Time and memory of `read_data` at two sizes, as ratios from one run.

python -m examples.benchmark_reading [--quick]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dynnet as dn
from examples.benchmark_multistep import peak_megabytes, seconds


def main(quick: bool) -> None:
    sizes = (500, 5000) if quick else (100_000, 1_000_000)
    for style, options in {
        "plain": {},
        "date-times, decimal commas": {"sep": ";", "decimal": ","},
    }.items():
        results = []
        for rows in sizes:
            frame = pd.DataFrame(
                np.random.default_rng(0).normal(size=(rows, 6)).round(4), columns=list("abcdef")
            )
            stamps = pd.date_range("2024-01-01", periods=rows, freq="s")
            frame.insert(0, "time", stamps if options else np.arange(rows) / 10)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "log.csv"
                frame.to_csv(path, index=False, **options)
                read = partial(dn.read_data, path)
                results.append([path.stat().st_size / 1e6, seconds(read, 1), peak_megabytes(read)])
            print(
                f"{style}, {rows:>9,} rows: {{:6.1f}} MB file, {{:5.2f}} s, {{:6.1f}} MB".format(
                    *results[-1]
                )
            )
        growth = np.divide(results[1], results[0])
        print(
            "  {:.1f} times the file takes {:.1f} times as long and {:.1f} times the memory".format(
                *growth
            )
        )


if __name__ == "__main__":
    main("--quick" in sys.argv)
