"""Text of any encoding as lines, cells, numbers and times."""
