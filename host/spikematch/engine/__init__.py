"""The C engine, its plans, and the NumPy model that specifies its arithmetic."""
