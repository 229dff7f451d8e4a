"""Tables, whatever holds them.

A container gives a `grid` of cells. `roles` decides its layout and what each column is, and
`layouts` turns it into slots of channels.
"""
