"""The paper's experiments, further studies and benchmarks, through the public API alone."""
