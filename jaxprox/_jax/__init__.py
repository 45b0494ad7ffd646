"""What leans on JAX's internals or works around its faults. Each file says which JAX needs it."""
