"""The smooth part of an objective, and its curvature."""
