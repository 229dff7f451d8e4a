"""Binary files of arrays and sheets. Each gives a table's grid, or IQ samples.

Nothing is ever unpickled, and sizes are checked before anything is unpacked.
"""
