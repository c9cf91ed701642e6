"""The release, which saved fits record."""

__version__ = "0.3.0"
