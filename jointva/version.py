"""The release, which saved fits record."""

__version__ = "0.5.0"
