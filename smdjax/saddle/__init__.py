"""The paper: saddle functions, geometries, estimators and the mirror-descent engine."""
