"""Drivers for real instruments. The bench finds them by entry point."""
