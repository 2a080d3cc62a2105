"""DFOp: one interpolation set, carried from round to round."""
