"""What worked with any release must keep working.

`releases/` has a folder for each. Its `snapshot.json`, `run/` and `sweep/` were written by that
release, through `record.py`; its `scenarios/` and `maps/` are files that the release read. It
leaves out what is the same as in an earlier release.
`describe.py` describes the installed qroute in the snapshot's terms, and `compare.py` lists the
differences that would break a user. Additions break nobody, so they pass.
"""
