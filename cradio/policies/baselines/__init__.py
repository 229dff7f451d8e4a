"""The policies that the others are measured against, one a file."""
