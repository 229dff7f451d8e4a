"""Sources that sense with a software-defined radio.

    receiver -> stream -> reader -> source
    (a driver)  (settled   (a thread:   (the event loop:
                 samples)   readings)    one reading a slot)

A kind of radio brings its settings and a `Receiver`; all the rest is shared.
"""
