"""Fingerprints, which tell whether a user's problem or solver has changed.

`history.identify` is the way in. It has `walk` follow the user's functions to the variables that
they read, `source` digest each function's code, and `values` summarise each variable. `usage` and
`state` find the counters and caches to leave out. `fingerprint` compares two results, and `sketch`
lets it ignore rounding.
"""
