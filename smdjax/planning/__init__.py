"""The one planner in JAX, for a table of probabilities or a store of samples.

Everything here sees an MDP's transitions through an `Operator`, and nothing asks which objective
is in force. An objective chooses among these algorithms.
"""
