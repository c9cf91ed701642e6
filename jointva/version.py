"""The release, which saved fits record."""

__version__ = "0.4.0"
