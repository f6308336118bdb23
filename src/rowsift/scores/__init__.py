"""Scores of rows (internal; the public functions are exported by ``rowsift``)."""
