"""The row source (internal). Every algorithm is a few passes over blocks of rows.

A public function calls `open_rows` and works with the `RowSource` that it gets::

    with open_rows(X, y, sample_weight=w, intercept=True, progress=progress) as rows:
        gram = rows.reduce(lambda block: block.gram(block.weights))

It never asks where the rows live or how a `Block` stores them.
"""

import lazy_loader

# The interface is __init__.pyi. A name loads on first use, and with it only the kernels it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
