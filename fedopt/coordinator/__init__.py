"""The coordinator: drives a solver over the parties' answers, and survives being killed."""
