"""What `motes filter` imports only once it runs."""
