"""Images and volumes: values on a grid, with its origin, spacing and orientation."""
