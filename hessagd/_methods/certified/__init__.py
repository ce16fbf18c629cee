"""The algorithms of the paper, to the letter. docs/paper.md lists each departure from print."""
