"""The routers of the public API, one for each resource."""
