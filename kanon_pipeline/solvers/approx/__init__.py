"""The approximation that solves most real tables. Start reading at `lagrangian.py`."""

from kanon_pipeline.solvers.approx.lagrangian import extend, floors, refine, solve

__all__ = ["extend", "floors", "refine", "solve"]
