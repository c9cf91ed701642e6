"""The compiled code of dynamic prediction."""
