"""cdlora: learned adaptive data rate for ChirpStack."""

__version__ = "0.1.0"
