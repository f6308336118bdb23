"""A one-page report on a table, and its plots. They need the extra ``report``."""

import lazy_loader

# The list of public names is __init__.pyi. The commands borrow from here without Matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
