"""Compiled loops for the blocks. Each module is imported only when a block first needs it.

``lead`` is 1 when a column of ones stands before the stored columns, and 0 otherwise. No kernel
checks bounds unless it says so. Positions are made unsigned, which spares Numba's check for
negative indices.
"""
