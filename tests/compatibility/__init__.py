"""What worked with release 0.1.0 must keep working.

`snapshot.json` and `run/` were written by that release, through `record.py`. `scenarios/` holds
copies of its examples. `describe.py` describes the installed qroute in the snapshot's terms, and
`compare.py` lists the differences that would break a user. Additions break nobody, so they pass.
"""
