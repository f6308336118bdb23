"""Write rows and results as CSV, Parquet or xlsx."""

from ._write import check_output, keeps_orders, write_all, write_chosen, write_columns
