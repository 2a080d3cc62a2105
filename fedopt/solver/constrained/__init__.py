"""DFOp and full rounds under constraints, which are modelled on the same points as the cost.

- Linear equalities. The start moves to the nearest point that the linear rows allow, and the search
  stays on their plane, so each saves a variable. Its price takes one point off the plane, and a
  second if there are other constraints to model.
- Models. Each other constraint gets a quadratic model. A step that wakes one is not taken, but
  planned again. Waking takes one or two more rounds and no evaluation.
- The step is Byrd and Omojokun's: towards the linearised constraints, then down along them. It is
  repeated on the models, which corrects for their curvature at no evaluation. DAQP solves its
  convex part (`parts.constrained_step`).
- The merit is the cost plus a penalty times the violations, each over its constraint's slope. It
  uses one round's values, and no scale changes it. The penalty falls only as the violation does
  (`parts.merit`). The least infeasible point is likewise measured by a distance in x.
- The check. A stencil at 1e-4 of the variables' sizes measures the slopes, and the curvature along
  the binding constraints. Success needs the multipliers to balance the slope, no way down, and two
  further points to agree with the models. Each constraint then holds to rounding, or at worst to
  what a move by 1e-7 of x's size would mend.
- Roughness. If those points disagree, the method of multipliers ends the run (`rough`).
- An infeasible end may be local. Each further start first mends the constraints, and then keeps
  below half of that end's violation.
"""
