"""The policy `forecast`. policy.py says how its parts fit together."""
