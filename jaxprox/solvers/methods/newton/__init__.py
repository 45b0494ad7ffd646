"""Proximal Newton steps on working sets, for any loss and any penalty."""
