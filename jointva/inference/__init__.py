"""What is computed from a maximum: covariances, intervals and tests."""
