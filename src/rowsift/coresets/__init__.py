"""Coresets: small weighted samples that stand in for a table under a loss (internal)."""
