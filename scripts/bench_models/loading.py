"""CPU time to load a million rows of 12 columns, beside pandas."""

import csv
import time
from pathlib import Path

import numpy as np
import pandas as pd

from fedopt.objectives.tables.loading import load_table
from fedopt.objectives.tables.policy import TablePolicy
from fedopt.support.settings import Section

ROWS = 1_000_000


def run(folder: Path) -> None:
    rng = np.random.default_rng(0)
    names = [f"x{i}" for i in range(11)]
    data = pd.DataFrame(rng.normal(50, 20, size=(ROWS, 11)).round(4), columns=names)
    data["y"] = rng.integers(2, size=ROWS)
    named = (data / [*[7] * 11, 1]).assign(id="P" + data.index.astype(str))
    gappy = data.mask(rng.random(data.shape) < 0.02)
    settings = {"table": "big.csv", "loss": "logistic", "outcome": "y"}
    section, policy = Section(settings, folder / "p.toml"), TablePolicy(Section({}, folder))
    print(f"{'file':28}{'pandas':>8}{'fedopt':>8}{'Gaussian':>10}")
    for name, frame, form in (
        ("4 decimals", data, {}),
        ("17 digits, quoted ids", named, {"quoting": csv.QUOTE_NONNUMERIC}),
        ("2% missing, ; and 1,5", gappy, {"sep": ";", "decimal": ","}),
    ):
        frame.to_csv(folder / "big.csv", index=False, na_rep="NA", **form)
        theirs = seconds(pd.read_csv, folder / "big.csv", **form)
        exact, isolated = (
            seconds(load_table, section, names, per_record=each, policy=policy)
            for each in (False, True)
        )
        print(f"{name:28}{theirs:8.2f}{exact:8.2f}{isolated:10.2f}")


def seconds(function, *arguments, **keywords) -> float:
    began = time.process_time()
    function(*arguments, **keywords)
    return time.process_time() - began
