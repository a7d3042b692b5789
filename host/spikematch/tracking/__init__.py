"""Follow slow changes of units and noise. Runs use it; nothing in it is public.

`update` is light. `tracker` needs SciPy, so only a run that tracks imports it.
"""

__all__: list[str] = []
