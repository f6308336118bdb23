"""The former name of `kernels.dense`, which the commands import ahead of time."""

from rowsift.rows.blocks.kernels import dense  # noqa: F401
