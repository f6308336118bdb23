"""What the report and the commands find out about a table, and their words for it (internal)."""

import lazy_loader

# The interface is __init__.pyi. A name loads on first use, and with it only the kernels it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
