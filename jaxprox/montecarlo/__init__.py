"""Trials in chunks and over devices, with the paper's problem generators and its metric."""
