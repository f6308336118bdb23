"""Exact fits and their inference (internal; the public names are exported by ``rowsift``)."""
