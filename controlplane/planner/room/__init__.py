"""What flows and their detours hold of each link, and which paths have room for one more.

*Room* is bandwidth, and also time: a flow makes others of its own and lower priorities wait.
"""
