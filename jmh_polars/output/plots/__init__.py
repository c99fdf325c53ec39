"""The drawing behind `jmh.plot`. Matplotlib is imported only when a figure is made."""
