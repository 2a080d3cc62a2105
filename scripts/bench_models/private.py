"""RAND HIE on raw columns with public ranges, at ε = 1: the excess loss, and the intervals."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from bench_models import in_memory

from fedopt.cli.running import simulate

RANGES = {"lncoins": 5, "lpi": 8, "fmde": 9, "disea": 60, "physlm": 1}
FACTORS = ["idp", "hlthg", "hlthf", "hlthp"]
COLUMNS = [*RANGES, *FACTORS]
PRIVACY = '[privacy]\nmechanism = "gaussian"\nepsilon = 1\ndelta = 1e-6\nclip = 1\n'
RUNS = 9


def run(folder: Path, studies: int) -> None:
    rows = sm.datasets.randhie.load_pandas().data
    source = Path(sm.datasets.randhie.__file__).parent / "src" / "randhie.csv"
    rows = rows.assign(y=1 * (rows.mdvis > 0), site=pd.read_csv(source).site)
    model = sm.Logit(rows.y, sm.add_constant(rows[COLUMNS]))
    pooled, files = model.fit(disp=0), write(rows, folder)
    results = [simulate(*files, None, None).data for _ in range(RUNS)]
    start = model.loglike(np.zeros(len(pooled.params)))
    excess = [(pooled.llf - model.loglike(each["x"])) / (pooled.llf - start) for each in results]
    print(f"{RUNS} real runs: excess loss {np.median(excess):.2%}, at worst {max(excess):.2%};")
    print(f"at most {max(each['rounds'] for each in results)} rounds.")
    coverage(rows.assign(chance=pooled.predict()), pooled.params, folder, studies)


def coverage(rows: pd.DataFrame, truth: pd.Series, folder: Path, studies: int) -> None:
    """Each study draws its rows again, and their outcomes from the pooled fit."""
    rng, tables = np.random.default_rng(0), []
    for seed in range(studies):
        drawn = rows.sample(frac=1, replace=True, random_state=rng)
        drawn["y"] = 1 * (rng.random(len(drawn)) < drawn.chance)
        result = in_memory.fit(*in_memory.load(*write(drawn, folder)), seed)
        tables.append(pd.DataFrame(result.table).assign(truth=truth.to_numpy()))
    every = pd.concat(tables)
    every["covers"] = (every.lower < every.truth) & (every.truth < every.upper)
    terms = every.groupby("term", sort=False)
    figures = {
        "has an interval": terms.lower.count() / studies,
        "covers": terms.covers.mean(),
        "width / scatter": terms.standard_error.mean() / terms.estimate.std(),
    }
    print(
        f"{studies} studies; a missing interval does not cover. In all: {every.covers.mean():.1%}"
    )
    print(pd.DataFrame(figures).round(2))


def write(rows: pd.DataFrame, folder: Path) -> tuple[Path, list[Path]]:
    lines = ["[model]", f'formula = "y ~ {" + ".join(COLUMNS)}"', 'loss = "logistic"']
    lines += [f"columns.{name}.range = [0, {most}]" for name, most in RANGES.items()]
    lines += [f"columns.{name}.levels = [0, 1]" for name in FACTORS]
    (folder / "study.toml").write_text("\n".join(lines) + "\n")
    for site, own in rows.groupby("site"):
        own[["y", *COLUMNS]].to_csv(folder / f"{site}.csv", index=False)
        settings = f'name = "{site}"\n[objective]\ntable = "{site}.csv"\n{PRIVACY}'
        (folder / f"{site}.toml").write_text(settings)
    return folder / "study.toml", [folder / f"{site}.toml" for site in sorted(set(rows.site))]
