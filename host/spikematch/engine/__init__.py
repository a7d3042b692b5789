"""The C engine, its plans, and the NumPy model that specifies its arithmetic."""

from spikematch.engine.plan import Plan, compile_plan

__all__ = ["Plan", "compile_plan"]
