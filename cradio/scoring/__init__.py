"""What a run has earned: counts, regret and throughput."""
