"""What any method does before it says that it has converged. It ends in a `Verdict` or a `WayDown`.

A search hands over once its steps are a few thousandths of the first, or sooner if it has little
left to gain. The check lays two points along each of the Hessian's axes, and tests the quadratic
on points that move every axis. It measures the mixed curvatures if it needs them, and takes
Newton's steps to `rhoend`. It keeps to `batch`. What does not fit a quadratic is treated by kind:

- Negative curvature, or any lower point: it goes down, and the search resumes.
- A level axis: it follows it both ways, and mixtures of several. Level on one side only is a
  variable that runs off, unless the other side rises as a hinge does.
- A rise steeper than a quadratic's: it follows the valley's floor.
- Noise, which is what a quartic leaves of nine points on a ray, or the least jump between values:
  it lengthens the axes until they bend by 16 times the noise, and fits a quartic to up to 400
  points. It ends when a fraction of the noise is left to gain.
- A kink, which rises in proportion to the distance: it runs a bundle method on differences.
  Success needs the gradients on all sides to balance, at a corner or between convex sides. A search
  that crawls looks for a kink too, and hands over early.
"""
