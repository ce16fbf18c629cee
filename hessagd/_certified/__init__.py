"""The algorithms of the paper, with repairs. docs/paper.md lists each departure from print."""
