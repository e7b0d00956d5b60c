"""Advice from a saved log of uplinks, with no server.

    files -> text -> records -> events -> log -> study -> advice -> summary, report

`readers/` has one module for each format. `log.Log` holds their events in order on disk, and
`study.study` shows them to the service's core.
"""
