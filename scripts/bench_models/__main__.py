"""Benchmarks of tables and models: python scripts/bench_models {cases,private,loading}."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=["cases", "private", "loading"])
parser.add_argument("--only", nargs="+", default=[], help="of the cases")
parser.add_argument("--studies", type=int, default=200, help="simulated, for the coverage")
arguments = parser.parse_args()
logging.getLogger("fedopt").setLevel(logging.ERROR)

with tempfile.TemporaryDirectory() as scratch:
    if arguments.part == "cases":
        from bench_models import cases

        cases.run(Path(scratch), arguments.only)
    elif arguments.part == "private":
        from bench_models import private

        private.run(Path(scratch), arguments.studies)
    else:
        from bench_models import loading

        loading.run(Path(scratch))
