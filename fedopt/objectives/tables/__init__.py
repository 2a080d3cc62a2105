"""A table of records as the objective."""
