"""From a plant's log to a model, and the tests of that model against the log."""
