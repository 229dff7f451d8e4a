"""What keeps slow work off the event loop: spools, read-ahead, back-off and signals."""
