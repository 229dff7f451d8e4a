"""Many runs of many policies on the same sample paths, their statistics and the report."""
