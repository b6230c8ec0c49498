"""Models in time: every scheme is a table, and one adjoint serves them all."""
