"""For given subjects: `risks` and `states` over `bins` of event times, and the posterior's `modes` and `moments`."""
