"""A file or a folder for each method. In a folder, begin with `method.py`."""
