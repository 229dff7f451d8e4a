"""Two packet links among incumbents, on real GNU Radio: see docs/testbed.md.

`air`, `modem`, `gate` and `flowgraph` run under the Python that has GNU Radio, and import nothing
of cradio. The other modules run under cradio's Python. Both use `scene` and `plan`.
"""
