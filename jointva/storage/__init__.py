"""Fits as files. docs/saving.md describes the format, and schema.py lists its records."""
