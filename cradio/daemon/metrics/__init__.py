"""What Prometheus scrapes, and the server that it scrapes."""
