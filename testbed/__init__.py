"""Two links through a jammer, on real GNU Radio: see docs/testbed.md.

`air`, `modem`, `gate` and `flowgraph` run under the Python that has GNU Radio, and import nothing
of cradio. The rest runs under cradio's. `scene` serves both.
"""
