"""From recorded trials to their moments."""
