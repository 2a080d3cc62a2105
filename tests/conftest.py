import compileall
import contextlib
import os
from pathlib import Path

import pytest

# Test workers and party processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from lab import HOLDING, Lab

VALLEY = {
    "north": HOLDING + "note(x)\nreturn 100 * (x[1] - x[0] ** 2) ** 2",
    "south": "note(x)\nreturn (1 - x[0]) ** 2",
}


def pytest_sessionstart():
    # Under PYTHONDONTWRITEBYTECODE, each of the suite's processes would compile the package anew.
    compileall.compile_dir(Path(__file__).parents[1] / "fedopt", quiet=2)


@pytest.fixture
def make_lab(tmp_path):
    """Two parties whose sum is Rosenbrock's function, least at (1, 1)."""
    with contextlib.ExitStack() as stack:
        yield lambda objectives=None, **settings: stack.enter_context(
            Lab(tmp_path, VALLEY | (objectives or {}), [-1.2, 1], **settings)
        )


@pytest.fixture
def lab(make_lab):
    return make_lab()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FEDOPT_DATA")
    if not folder:
        pytest.skip("set FEDOPT_DATA to a folder with heart/ and nist/ to run this test")
    return Path(folder).absolute()


@pytest.fixture
def model_files(tmp_path):
    """Writes a study's [model], and a party for each table. `party` is more of its file."""

    def write(model, *tables, party=""):
        (tmp_path / "study.toml").write_text(f"[model]\n{model}\n", encoding="utf-8")
        for number, rows in enumerate(tables):
            text = rows if isinstance(rows, str) else rows.to_csv(index=False)
            (tmp_path / f"p{number}.csv").write_text(text, encoding="utf-8")
            settings = f'name = "p{number}"\n[objective]\ntable = "p{number}.csv"\n{party}\n'
            (tmp_path / f"p{number}.toml").write_text(settings, encoding="utf-8")
        return tmp_path / "study.toml", [tmp_path / f"p{i}.toml" for i in range(len(tables))]

    return write
