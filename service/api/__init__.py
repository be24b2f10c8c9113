"""HTTP and WebSocket: routes, problems, and the gate in front of them."""
