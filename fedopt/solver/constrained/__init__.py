"""DFOp under constraints, which are modelled on the same points as the cost."""
