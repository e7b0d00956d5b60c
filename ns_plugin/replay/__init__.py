"""Advice from a saved log of ChirpStack events, with no server.

    text -> objects -> events -> log -> study -> advice -> report

`log.Log` holds the events in order on disk, and `study.study` shows them to the service's core.
"""
