"""All that knows of Dask.

`hosts` chooses between this process and `workers`. There `division` splits the tables, and `remote_parts` keeps each
part as a chain of tasks that begins by reading its subjects. Nothing is scattered and there are no actors, so the
scheduler can make a lost part again. `messages` keeps the traffic small, `tasks` runs independent fits, and `client`
is what all of them share, with a `watch` for the time when every worker is gone.
"""
