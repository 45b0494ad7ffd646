"""The figures and the table of Yukawa (2025)."""
