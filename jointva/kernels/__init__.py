"""Compiled code: arrays in, arrays out. The symbols are those of docs/method.md."""
