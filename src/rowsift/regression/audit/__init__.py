"""The rows that a fit rests on."""

import lazy_loader

# The interface is __init__.pyi. A name loads on first use, and with it only the kernels it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
