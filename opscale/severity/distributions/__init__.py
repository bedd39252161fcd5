"""Loss distributions with the interface of a frozen SciPy one."""
