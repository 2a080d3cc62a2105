import pytest

from fedopt.objectives.tables.objective import load_table
from fedopt.support.settings import Section


@pytest.fixture
def section(tmp_path):
    """Makes the [objective] section of a party.toml that lies in tmp_path."""
    return lambda **settings: Section(settings, tmp_path / "party.toml", "objective")


@pytest.fixture
def table(tmp_path, section):
    """Saves a table's text or bytes, and loads it as an objective."""

    def load(content, names, per_record=False, **settings):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "data.csv").write_bytes(data)
        return load_table(section(table="data.csv", **settings), names, per_record=per_record)

    return load
