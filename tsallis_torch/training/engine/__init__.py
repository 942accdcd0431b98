"""Lightning's parts: the module, the Trainer and its callbacks."""
