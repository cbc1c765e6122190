"""State estimation: the measurement equations, and their sparse, compiled solvers."""
