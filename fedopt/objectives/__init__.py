"""The objectives that a file can name: a Python function, a command or a table."""
