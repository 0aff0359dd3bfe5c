"""The planner: choose a solver, solve, and count the cost. Start reading at `planner.py`."""
