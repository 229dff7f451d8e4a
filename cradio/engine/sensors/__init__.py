"""Combines what several remote sensors report into one outcome for each link and slot.

`messages` has what sensors send, `sensor` judges one sensor's messages, `roster` knows all the
sensors, and `fusion` applies them to the slots.
"""
