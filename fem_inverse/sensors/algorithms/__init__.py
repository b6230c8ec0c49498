"""The searches for an optimal design, on any matrix of sensitivities."""
