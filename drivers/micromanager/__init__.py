"""Devices of a Micro-Manager configuration, through pymmcore-plus."""
