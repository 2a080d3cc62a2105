"""Full rounds: each round holds a whole stencil, so that the steps are Newton's.

A stencil is laid around a centre and used once. It has two points along each axis, and one for
each pair of axes that some party uses together, so a party with k variables meets only
(k + 1)(k + 2)/2 points of its own. The coordinator measures f's other pairs alone.

Six points on a short line measure the values' noise, which sets the next stencil's widths
(`axes`). Axes turn only among variables with the same users. Near the end, a stencil keeps the last
one's mixed terms and spares their points. Standard errors take up to six stencils (`covariance`).
"""
