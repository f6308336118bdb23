"""A one-page report on a table, and its plots. Needs the extra ``report``."""
