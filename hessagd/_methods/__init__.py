"""The two methods, `adaptive` and `certified`, and the host's side of a run, which they share."""
