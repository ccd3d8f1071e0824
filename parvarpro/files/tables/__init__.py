"""Tables as people save them.

`lines` and `layout` find the rows of data in a text, and `text` has pandas parse them into a `Table`. `roles` then
tells which of its columns are the axis, the signal and the errors.
"""
