"""The page in the browser, and its server. It is only a client of the control socket."""

__all__: list[str] = []
