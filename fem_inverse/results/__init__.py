"""What every result shares: its folder, its report, and opening it again."""
