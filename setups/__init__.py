"""The built-in setup files."""
