"""DFOp: one interpolation set, carried from round to round. Its members are the *kept points*.

`search.Search.run` is the paper's Algorithm 1. The first set is x0 and two points along each axis
(`initial`); a variable that only happens to start near 0 is probed again with a longer step. A
trust-region step is Moré and Sorensen's, with an active set for bounds (`parts.trust_step`). A
geometry step replaces a far point by a near one with a large denominator (`geometry`). The model
takes the least Frobenius norm change, from the whole residual vector (`parts.model`). The inverse
KKT matrix is updated in O(m²) for m points, and rebuilt if it drifts or the coordinates change
(`parts.interpolation`).

Before each update, the factor between this round's values and the last round's is fitted on the
points that they share, and the model is rescaled by it. The paper leaves this out, and then the
old Hessian stays at the old scale. Unless `plain` is set, there are three more additions:

- Learnt scaling (`frame`, `fit`). About once in n points, the coordinates are stretched by a
  damped power of the model's Hessian. The trust region and the Frobenius norm then follow the
  problem's own shape, so parties need not pool statistics to standardise their columns.
- Forgetting (`parts.model`). The old Hessian is first shrunk by the factor that leaves the update
  the least to change. Curvature learnt far from the minimum then does not linger.
- A set that changes size (`kept_points`). New points are added, up to 8(n + 1) or a full
  quadratic. Far points are dropped, at no cost, instead of replaced. The worse the conditioning
  has proved, the more points stay.

A batch holds the trust-region step, the same step for a longer and a shorter radius, and points
that measure the gradient where the step ends (`batch`). Failed first points are moved, to up to
six other distances. Later ones are kept out of the model (`failures`).
"""
