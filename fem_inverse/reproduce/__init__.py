"""Published results, computed again and judged against stated tolerances."""
