"""The text of the starter files."""

from string import Template

STUDY = Template("""\
# A fedopt study. It is public: once the roster is whole, send a copy to every party.
format = 1
name = "my study"

# f, a public term that the coordinator adds to the sum. Parties never run it.
# public = "public.py:penalty"

[coordinator]
address = "$address"  # Where the parties connect. Only the coordinator opens a port.
key = "$key"

$problem
# The roster. `fedopt add NAME=KEY` appends to it.
""")

VARIABLES = """\
# In this order, these make up x. Optional: lower, upper, and scale (a typical size).
[variables]
x = { start = 0.0, lower = -10.0, upper = 10.0 }
y = { start = 0.0, lower = -10.0, upper = 10.0 }

[solver]
# maxfev = 1000           # The most points to evaluate.
# rhoend = 1e-6           # The accuracy wanted in x.
# ftol = 1e-6             # Or end when this share of the gain is left.
# batch = 4               # New points a round, for slow links or many workers.
# standard_errors = true  # When the sum is a negative log-likelihood.
"""

MODEL = Template("""\
[model]
formula = $formula
loss = "$loss"  # least-squares, logistic, poisson, cox, huber or quantile.
# filter = "age >= 18"  # Use only such rows.

# A column of categories needs its levels, of which the first is the reference. For a column of
# numbers give a public range: parties then refuse far points, and Gaussian privacy needs it.
$columns""")
COLUMN = Template("""\
# columns.$name.levels = ["no", "yes"]
# columns.$name.range = [0, 100]
""")

PARTY = Template("""\
# A fedopt party. This file is private. Paths are relative to it.
format = 1
name = $name
study = "study.toml"  # Your own copy. Compare its fingerprint with the other parties'.
key = "party.key"
state = "state"       # Holds your ledger. Deleting it forgets what you have spent.
# workers = 4                     # Evaluate a round's new points in parallel,
# dask = "tcp://scheduler:8786"   # or on a Dask cluster.
# proxy = "http://proxy:3128"     # Or "socks5://host:1080", if your site requires one.

[objective]
$objective
[privacy]
mechanism = "additive"  # Or "mixed". For record-level privacy, "gaussian" with delta and clip.
epsilon = 1.0           # Your total, over all runs.

[policy]
require_masking = true  # Refuse a run in which the coordinator could read your answers.
# min_parties = 3       # The fewest parties that you will be summed with, you included.
# max_points = 5000     # The most distinct points that you will evaluate, over all runs.
# box = { x = [-10, 10], y = [-10, 10] }  # Answer only inside these bounds.
$policy""")

FUNCTION = 'function = "objective.py:cost"  # Or a table, or a command: see the kits in parties/.\n'
TABLE = Template("""\
table = $table  # The study's [model] says what is fitted.
# names.age = "Age (years)"                  # Your own name for a column,
# levels.sex = { F = "Female", M = "Male" }  # and your own spelling of its levels.
""")
TABLE_POLICY = """\
columns = []          # The columns that a study may use. `fedopt check` names what it asks for.
min_rows = 10         # The fewest rows that you take part with,
min_per_category = 3  # and the fewest in any category or outcome class that has some.
"""

OBJECTIVE = '''\
def cost(x):
    """Your private objective. x is a NumPy array of the study's variables, in their order.

    Return one number, or NaN where it is not defined.
    """
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2
'''
