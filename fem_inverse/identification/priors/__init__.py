"""What is known of a parameter before the data."""
