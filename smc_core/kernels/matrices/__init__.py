"""The Kalman filter and smoother on whole matrices. They are compiled when a model needs them."""
