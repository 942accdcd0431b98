"""One file or folder for each kind of run, with its curves, its result and its format version."""
