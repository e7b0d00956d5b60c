"""The real service on a virtual network, in fast time."""
