"""How the states are moved and weighed: bootstrap, guided, auxiliary, Kalman and block filters."""
