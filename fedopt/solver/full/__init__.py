"""Full rounds: each round holds a whole stencil, so that the steps are Newton's."""
