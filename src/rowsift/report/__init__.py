"""A one-page report on a table, and its plots. They need the extra ``report``."""

import lazy_loader

# The interface is __init__.pyi, of which the command alone needs the names that are not public.
__getattr__, __dir__, _interface = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _interface if name.startswith(("plot_", "write_"))]
