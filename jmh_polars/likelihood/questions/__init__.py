"""What can be asked of a shard. Each is a function (shard, ...) whose answers add up over shards.

`survey` comes before the first pass, and `value` is a pass. `risk_sets` serves Breslow's formula, and `scores` the
empirical information and the sandwich. `curvature` is the Hessian, and `trends` serves the check of
proportional hazards.
"""
