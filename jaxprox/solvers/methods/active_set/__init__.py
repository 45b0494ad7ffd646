"""Many lassos on one dictionary, each by an active-set method in a kernel."""
