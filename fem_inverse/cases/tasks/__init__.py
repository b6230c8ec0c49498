"""The tables of each task, and the library call that they stand for."""
