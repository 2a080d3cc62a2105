"""Multi-party black-box optimisation."""
