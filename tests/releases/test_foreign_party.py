import pytest
from lab import COORDINATOR, Lab
from releases.foreign_party import ForeignParty


def test_a_party_written_from_the_protocol_page_joins_a_mixed_masked_run(tmp_path):
    costs = {"a": "return x @ x", "foreign": "pass", "c": "return (x[1] - 6) ** 2"}
    with Lab(tmp_path, costs, [5, 5], party={"a": 'privacy.mechanism = "mixed"'}) as lab:
        for name in (COORDINATOR, "a", "c"):
            lab.start(name)
        roster = [lab.keys[name] for name in costs]
        party = ForeignParty(lab.secret_key("foreign"), roster, lambda x: (x[0] - 4) ** 2)
        assert party.serve(lab.address, lab.keys[COORDINATOR]) == pytest.approx([2, 3], abs=1e-5)
        assert lab.wait(COORDINATOR).code == 0
