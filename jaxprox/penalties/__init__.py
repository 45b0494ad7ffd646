"""Penalties: pytrees with a value and a prox, their envelopes, relaxations and lifts."""
