"""Residuals that are correlated, heavy-tailed or both.

`correlation` turns a subject's standardised residuals into independent innovations, and carries scores back.
`tails` gives the innovations a t density. `scores` gathers both over the nodes.
"""
