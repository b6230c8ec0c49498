"""Measurements at points, from a file of any format. Serial."""
