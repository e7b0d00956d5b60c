"""Generated from `proto/control.proto` by `proto/generate.py`."""
