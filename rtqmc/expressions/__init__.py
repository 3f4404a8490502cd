"""Arithmetic that users type, read as data and never run as code."""
