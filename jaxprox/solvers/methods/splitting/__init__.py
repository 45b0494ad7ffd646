"""ADMM and the method of multipliers, for a penalty on a linear transform."""
