"""Arrays that are too large for one rank: moving, ordering, sharing and writing their rows."""
