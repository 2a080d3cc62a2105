"""A regression model that all parties fit: its formula, its columns and its coefficients."""
