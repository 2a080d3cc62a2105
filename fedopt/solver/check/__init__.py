"""What any method does before it says that it has converged."""
