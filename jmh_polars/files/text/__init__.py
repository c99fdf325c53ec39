"""Delimited text as people really save it.

`decoding` gives UTF-8 lines, `delimited` a grid of text, and `layout` the table within the grid. `column_types` then
types each `column`, with the help of `numbers` and `dates`.
"""
