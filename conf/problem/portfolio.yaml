# Another name for problem=paper. The investor's program is tsallis-allocate.
defaults:
  - paper
