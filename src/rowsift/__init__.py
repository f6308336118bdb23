"""Find the rows that matter, keep only those, and still get the exact answer.

Public names load on first use, so that importing the package costs next to nothing.
"""

import lazy_loader

__version__ = "0.1.0"

# The list of public names is __init__.pyi, which type checkers read too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
