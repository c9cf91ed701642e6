"""Fits as files. docs/saving.md describes the format."""

from .fits import load

__all__ = ["load"]
