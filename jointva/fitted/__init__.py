"""A fitted model as a frozen record, and what follows from it directly."""
