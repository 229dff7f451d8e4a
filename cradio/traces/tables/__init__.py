"""Tables in any container. They have three layouts:

    wide            a row is a slot         time, ch11, ch15
    long            a row is one reading    time, channel, level
    by frequency    a row is a channel      frequency, sweep 1, sweep 2

A table passes through three stages:

1. Its cells become a `grid`. For text, `header` and `body` do that, with `recorded` for cradio's
   own traces. For arrays and records, `cradio.traces.containers` does it.
2. `roles` decides the layout and what each column holds. It judges by `headings` and `columns`,
   and `axes` finds the columns of times and channels for it.
3. `slots` streams the rows. `values` decodes them, `long` gathers single readings into slots, and
   `channels` selects or sums the columns.
"""
