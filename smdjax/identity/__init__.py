"""Fingerprints, which tell whether a user's problem or solver has changed.

`history.identify` is the way in. It has `walk` follow the user's functions to the variables that
they read, `source` digest each function's code, and `values` summarise each variable. `usage` finds
the counters and caches to leave out, and `ownership` and `libraries` say where the user's code
ends. `fingerprint` compares two results, ignoring rounding.
"""
