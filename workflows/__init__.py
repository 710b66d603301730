"""Whole jobs, from files to files. They print nothing.

Each function does what the command of its name does. Its arguments are named as the command's are, it raises the
command's errors, and it returns a frozen object whose fields are the command's JSON keys.
"""

import lazy_loader

# `coanda stop` must not wait for SciPy to load, so each job in __init__.pyi is imported when it is first named.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
