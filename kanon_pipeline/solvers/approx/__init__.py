"""The approximation that solves most real tables. Start reading at `lagrangian.py`."""

from kanon_pipeline.solvers.approx.lagrangian import floors, refine, solve

__all__ = ["floors", "refine", "solve"]
