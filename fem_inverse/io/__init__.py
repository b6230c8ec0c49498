"""Reading measurements from tables, exports, images and fields; formulas; checkpoint files."""
