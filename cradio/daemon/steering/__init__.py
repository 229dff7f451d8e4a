"""How an operator steers a running node: the socket, its commands, and reloading."""
