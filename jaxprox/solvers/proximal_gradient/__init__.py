"""The paper's iteration with a fixed step, and its primal-dual form."""
