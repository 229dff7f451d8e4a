"""Sources that sense with a software-defined radio.

    receiver  ->  stream   ->  reader      ->  history  ->  source
    a driver      settled,     a thread that   measured     the event loop, which
                  timed        measures        windows      judges a slot's windows
                  samples      windows

A kind of radio brings its settings and a `Receiver`. All the rest is shared.
"""
