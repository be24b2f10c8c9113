"""HTTP and WebSocket: routes, problems, and the middleware in front of them."""
