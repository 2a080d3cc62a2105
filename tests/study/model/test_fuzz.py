"""Any formula gives a model or a clear error. FEDOPT_FUZZ multiplies the number of examples."""

import os
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from fedopt.errors import SetupError
from fedopt.study.model.file import read_model
from fedopt.study.model.syntax import parse
from fedopt.support.settings import Section

ATOMS = st.sampled_from(
    ["x", "z", "f", "`a b`", "0", "1", "2.5", "1e999", "TRUE", "'a'", "site()", "c()", "."]
)
SIGNS = st.sampled_from([*"++-*:/^~<&|,", "==", "%in%", " "])
OUTER = st.sampled_from(
    ["(", "-(", "!(", "I(", "log(", "offset(", "strata(", "factor(", "Surv(", "c("]
)
TEXTS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, SIGNS, inner).map("".join) | st.builds("{}{})".format, OUTER, inner)
    ),
    max_leaves=4,
)


@settings(
    max_examples=300 * int(os.environ.get("FEDOPT_FUZZ", "1")), derandomize=True, deadline=None
)
@given(st.sampled_from(["y", "Surv(t, e)"]) | TEXTS, TEXTS, st.just("f != 'a'") | TEXTS)
def test_any_formula_gives_a_model_or_a_clear_error(left, right, test):
    values = {"formula": f"{left} ~ f + {right}", "filter": test}
    values |= {"loss": "cox" if left.startswith("Surv") else "logistic"}
    values |= {"columns": {"f": {"levels": ["a", "b", "c"]}}}
    try:
        model = read_model(Section(values, Path("study.toml")), ["one", "two"])
    except SetupError:
        return
    assert parse(model.settings["formula"]) == parse(values["formula"])
    assert len(model.features(model.imagined_data)) == len(model.coefficients)
