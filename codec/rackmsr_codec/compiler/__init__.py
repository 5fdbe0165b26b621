"""From parity checks to programs.

`words`, `racks` and `solver` do the algebra on symbolic rows, `circuit` records the products they ask for,
and `linker` turns those into a program for the kernel.
"""
