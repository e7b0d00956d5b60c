"""Advice from a saved log of uplinks, with no server.

    files -> text -> records -> events -> log -> study -> adviser -> advice -> summary, report

`readers/` has one module for each format. `log.UplinkLog` holds their events in order on disk, and
`study.study` shows them to the service's core.
"""
