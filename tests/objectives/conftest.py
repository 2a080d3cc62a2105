import pytest

from fedopt.objectives.tables.loading import load_table
from fedopt.objectives.tables.policy import TablePolicy
from fedopt.support.settings import Section


@pytest.fixture
def section(tmp_path):
    """Makes the [objective] section of a party.toml that lies in tmp_path."""
    return lambda **settings: Section(settings, tmp_path / "party.toml", "objective")


@pytest.fixture
def table(tmp_path, section):
    """Saves a table's text or bytes, and loads it as an objective."""

    def load(content, names, per_record=False, policy=(), **settings):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "data.csv").write_bytes(data)
        terms = TablePolicy(Section(dict(policy), tmp_path / "party.toml", "policy"))
        objective = section(table="data.csv", **settings)
        return load_table(objective, names, per_record=per_record, policy=terms)

    return load
