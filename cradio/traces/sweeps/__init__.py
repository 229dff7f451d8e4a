"""The output of spectrum sweepers, gathered from hops into rows of levels."""
