"""Many least-squares problems on one matrix, by ADMM and Newton steps."""
