"""A small stand-in for ChirpStack. The contract tests hold it to the real server's behaviour."""

from ns_plugin.virtual.standin.server import StandIn

__all__ = ["StandIn"]
