"""Recognising a user's code and data again, whichever Python, JAX or processor now runs them."""
