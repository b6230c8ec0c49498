"""Tables, formulas and checkpoint files."""
